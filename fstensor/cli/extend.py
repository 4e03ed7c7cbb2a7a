"""`fstensor extend`: grow a saved study."""

from pathlib import Path
from typing import Any

import fstensor as fs
from fstensor.tensor.schema import State


def extend_archive(archive: Path, replicates: int, lam: Any, output: Path | None) -> str:
    """Save the grown study, over its source unless there is an `output`, and say what it holds."""
    if not replicates and lam is None:
        raise fs.InputError("Say what to add: --replicates N, --lam VALUES, or both.")
    with fs.open_archive(archive) as ds:
        before, attrs = State(ds), State(ds).ds.attrs
        if "simulation_errors" in attrs:
            raise fs.InputError(
                f"{archive} was drawn with the function errors={attrs.get('errors_name')}, and an archive "
                "holds no code. Extend it in Python, with ds.fs.extend(n, errors=...)."
            )
        if replicates and "simulation_seed" not in attrs:  # as `fstensor run --replicates` would have
            grown = ds.fs.extend(lam=lam).fs.simulate(replicates, seed=int(attrs["seed"]))
        else:
            grown = ds.fs.extend(replicates, lam)
        grown.fs.save(output or archive)
        (was, had), (now, has) = ((s.values("simulated").sum(), len(s.power)) for s in (before, State(grown)))
    return f"Replicates: {now:,} ({now - was:,} new). Values of λ: {has:,} ({has - had:,} new)."
