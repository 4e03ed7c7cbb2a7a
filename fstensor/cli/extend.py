"""`fstensor extend`: grow a saved study."""

import shlex
from pathlib import Path

import fstensor as fs
from fstensor.cli import arguments
from fstensor.cli.arguments import Output, Signed, check_targets, powers
from fstensor.cli.console import announce, say
from fstensor.cli.scheduler import computing_on
from fstensor.dataset.schema import DESCRIPTION, State


def extend(
    archive: Path,
    /,
    *,
    replicates: int = 0,
    fit_at: str | None = None,
    lam: Signed = None,
    scheduler: str | None = None,
    output: Output = None,
) -> None:
    """Add replicates or values of λ to a saved analysis. What it holds is not searched again.

    Args:
        archive: A netCDF file written by fstensor.
        replicates: How many more null replicates to simulate, with the archive's own settings.
        fit_at: For an archive that has no replicates yet: the step whose fit is simulated, or bulk.
        lam: Further values, such as -1,0.25. For several responses, vectors separated by semicolons.
        scheduler: The address of a Dask scheduler to compute on.
        output: Write here. The default is to replace the archive, in one step.
    """
    check_targets(None, output)
    flags = arguments.Command(None, {"replicates": replicates or None, "fit-at": fit_at, "lam": lam})
    command = f"fstensor extend {shlex.quote(archive.name)} {flags.following({})}"
    with computing_on(scheduler):
        say(_extended(archive, replicates, arguments.fit_at(fit_at, replicates), lam, output, command))
    announce(output or archive)


def _extended(
    archive: Path,
    replicates: int,
    fit_at: int | str | None,
    typed: str | None,
    output: Path | None,
    command: str,
) -> str:
    """Save the grown study, over its source unless there is an `output`, and say what it holds."""
    if not replicates and typed is None:
        raise fs.InputError("Say what to add: --replicates N, --lam VALUES, or both.")
    with fs.open_archive(archive) as ds:
        before = State(ds)
        attrs = before.ds.attrs
        lam = powers(typed, attrs["family"])
        if "simulation_errors" in attrs:
            raise fs.InputError(
                f"{archive} was drawn with the function errors={attrs.get('errors_name')}, and an archive "
                "holds no code. Extend it in Python, with ds.fs.extend(n, errors=...)."
            )
        if replicates and "simulation_seed" not in attrs:  # as `fstensor run --replicates` would have
            grown = ds.fs.extend(lam=lam).fs.simulate(replicates, seed=int(attrs["seed"]), fit_at=fit_at)
        elif fit_at not in (None, attrs.get("simulation_fit_at")):
            raise fs.InputError(
                f"{archive} was simulated with --fit-at {attrs['simulation_fit_at']}, and its replicates "
                "must all be alike. Leave the flag out, or start a new study with `fstensor run`."
            )
        else:
            grown = ds.fs.extend(replicates, lam)
        description = ds.encoding.get(DESCRIPTION, {})
        if "command" in description:
            grown.encoding[DESCRIPTION] = description | {"command": f"{description['command']}\n{command}"}
        grown.fs.save(output or archive)
        after = State(grown)
        simulated = after.values("simulated").sum()
        new_replicates = simulated - before.values("simulated").sum()
        new_powers = len(after.power) - len(before.power)
    return (
        f"Replicates: {simulated:,} ({new_replicates:,} new). "
        f"Values of λ: {len(after.power):,} ({new_powers:,} new)."
    )
