"""The command line: parse, delegate, print."""

import warnings
from collections.abc import Sequence

import cyclopts
from cyclopts import Parameter

import fstensor as fs
from fstensor.cli import console, listing, saved
from fstensor.cli.extend import extend
from fstensor.cli.run import run
from fstensor.cli.screening import screen

_HELP = """The forward search: which transformation the bulk of the data supports, and which units disagree.

To try it:

```
fstensor example wool -o wool.csv
fstensor run wool.csv "cycles ~ length + amplitude + load" -o wool.nc --report wool.html
fstensor predict wool.nc wool.csv
```
"""

app = cyclopts.App(
    name="fstensor", help=_HELP, version=fs.__version__, default_parameter=Parameter(negative=())
)
for _command in (
    run,
    screen,
    saved.show,
    saved.report,
    saved.predict,
    extend,
    listing.models,
    listing.monitors,
    listing.example,
):
    app.command(_command)


@app.command(name="compile")
def _compile(*models: str) -> None:
    """Compile the kernels ahead of use, for an image or a cluster.

    Args:
        models: The models to compile for. Left out, all that are installed.
    """
    from fstensor.cli.compile import compile_models

    compile_models(models)


def main(arguments: Sequence[str] | None = None) -> int:
    console.prepare_streams()
    said: set[str] = set()

    def show_once(message: object, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            console.complain("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show_once
        try:
            command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=False)
            command(*bound.args, **bound.kwargs)
        except BrokenPipeError:
            return 141
        except cyclopts.UnusedCliTokensError as error:
            extra = " ".join(error.unused_tokens or ())
            console.say(
                f'error: Did not expect {extra!r}. A formula goes in quotes: "y ~ a + b".', to_stderr=True
            )
            return 2
        except (cyclopts.CycloptsError, fs.InputError, OSError) as error:
            console.complain("error", error)
            return 2
        except KeyboardInterrupt:
            console.say(
                "Interrupted. With -o, the same command goes on from the finished blocks.", to_stderr=True
            )
            return 130
    return 0
