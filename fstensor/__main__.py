"""The process behind `fstensor` and `python -m fstensor`."""

import gc
import sys


def run() -> None:
    # A short run spends much of its time looking for garbage among loaded modules, last of all at exit.
    gc.freeze()
    gc.set_threshold(50_000)
    from fstensor.cli import main

    status = main()
    gc.freeze()
    sys.exit(status)


if __name__ == "__main__":
    run()
