"""Where a command computes."""

import contextlib
from collections.abc import Iterator

import dask.config
import dask.threaded

import fstensor as fs


@contextlib.contextmanager
def computing_on(address: str | None) -> Iterator[None]:
    if address is None:
        # Given as a function, or Dask imports `distributed` to look for a client.
        with dask.config.set(scheduler=dask.config.get("scheduler", None) or dask.threaded.get):
            yield
        return
    try:
        from distributed import Client

        client = Client(address)
    except ImportError:
        raise fs.InputError("--scheduler needs the 'distributed' extra: install dask[distributed].") from None
    except (OSError, ValueError) as error:
        raise fs.InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield
