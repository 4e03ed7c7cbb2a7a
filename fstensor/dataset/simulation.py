"""The settings of a simulation, as arguments and as attributes."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fstensor._jit import Array
from fstensor.dataset.schema import State, variable
from fstensor.errors import InputError
from fstensor.forward.null import Errors, Null

# The encoding of `events` holds the live `errors` function. It follows slices, and is never saved.
LIVE_ERRORS = "fstensor_errors"
_PREFIX = "simulation_"


@dataclass(frozen=True)
class Simulation:
    fit_at: int
    seed: int = 0
    slope_scale: float = 1.0
    n_subsets: int = 100
    invalid: str = "redraw"
    true_lam: tuple[float, ...] | None = None  # one power per response
    errors: Errors | None = None

    @classmethod
    def of(cls, state: State, errors: Errors | None = None) -> "Simulation":
        """The Dataset's own settings, or the defaults if it has none."""
        attrs = state.ds.attrs
        if "simulation_errors" in attrs:
            errors = errors or state.ds.variables["events"].encoding.get(LIVE_ERRORS)
            if errors is None:
                raise InputError(
                    f"This study was drawn with errors={attrs.get('errors_name')}, and an archive holds no "
                    "code. Give that function again, as in ds.fs.extend(100, errors=...)."
                )
        elif errors is not None:
            raise InputError(
                "This study was not drawn with errors=, and its replicates must all be alike. "
                "ds.fs.simulate(n, errors=...) starts a study with other errors."
            )
        if "simulation_seed" not in attrs:
            return cls(state.n)
        return cls(
            int(attrs["simulation_fit_at"]),
            int(attrs["simulation_seed"]),
            float(attrs["simulation_slope_scale"]),
            int(attrs["simulation_n_subsets"]),
            str(attrs["simulation_invalid"]),
            true_lam_of(attrs),
            errors,
        )

    @property
    def fold(self) -> bool:
        return self.invalid == "fold"

    def attrs(self, null: Null) -> dict[str, Any]:
        names = ("seed", "fit_at", "slope_scale", "n_subsets", "invalid")
        attrs = {f"{_PREFIX}{name}": getattr(self, name) for name in names}
        if self.true_lam is not None:
            attrs["simulation_true_lam"] = json.dumps(self.true_lam)
        if self.errors is not None:
            attrs["simulation_errors"] = _what_it_draws(self.errors, null, self.fold)
            attrs["errors_name"] = str(getattr(self.errors, "__name__", type(self.errors).__name__))
        return attrs


def is_setting(attribute: Any) -> bool:
    return str(attribute).startswith(_PREFIX) or attribute == "errors_name"


def true_lam_of(attrs: Mapping[Any, Any]) -> tuple[float, ...] | None:
    return tuple(json.loads(attrs["simulation_true_lam"])) if "simulation_true_lam" in attrs else None


def drawn_at(state: State) -> Array:
    """The powers (hypothesis, response) under which each hypothesis's replicates were drawn."""
    return np.broadcast_to(true_lam_of(state.ds.attrs) or state.power, state.power.shape)


def origins(state: State) -> tuple[Array, Array]:
    """Each replicate's seed, and its number under that seed. Joining runs of other seeds relabels them."""
    if "own_seed" in state.ds.variables:
        return state.values("own_seed"), state.values("own_number")
    return _usual_seeds(state.ds.attrs, state.values("simulated")), state.values("replicate").astype(np.int64)


def replicate_coords(
    attrs: Mapping[Any, Any], labels: Array, simulated: Array, seeds: Array, numbers: Array
) -> dict[str, xr.Variable]:
    """The coordinates along `replicate`, with the origins only if the labels and attributes do not tell."""
    coords = {"replicate": labels, "simulated": simulated}
    if (seeds != _usual_seeds(attrs, simulated)).any() or (numbers != labels).any():
        coords |= {"own_seed": seeds, "own_number": numbers}
    return {name: variable(name, values) for name, values in coords.items()}


def _usual_seeds(attrs: Mapping[Any, Any], simulated: Array) -> Array:
    return np.where(simulated, np.int64(attrs.get("simulation_seed", 0)), np.int64(attrs["seed"]))


def _what_it_draws(errors: Errors, null: Null, fold: bool) -> str:
    """A digest of a trial, which names the function by what it does. Another machine may round otherwise."""
    null.sample(np.random.default_rng(0), 1, fold, errors)  # a model that has no use for it says so here
    first, again = (null.noise(np.random.default_rng(0), null.page, errors) for _ in range(2))
    if not np.array_equal(first, again):
        raise InputError(
            "errors(rng, shape) gave other values from the same generator, so no replicate could be drawn "
            "twice alike. Draw from rng alone, as in rng.standard_t(5, shape) or rvs(random_state=rng)."
        )
    return hashlib.sha256(first.astype("<f4").tobytes()).hexdigest()[:16]
