"""The commands that say what is installed."""

import sys
from collections.abc import Mapping

import fstensor as fs
from fstensor.cli.arguments import Output, check_targets
from fstensor.cli.console import announce, say
from fstensor.dataset.arguments import option_names
from fstensor.plot.common.files import replacing


def models() -> None:
    """List the installed models, with their options."""
    descriptions = {}
    for name, model in fs.list_models().items():
        options = ", ".join(option_names(model) or ())
        descriptions[name] = f"{model.long_name} ({options})" if options else model.long_name
    _list(descriptions)


def monitors() -> None:
    """List the installed monitors, with the models that they suit."""
    installed = fs.list_monitors().items()
    _list({name: f"{monitor.long_name} ({', '.join(monitor.models)})" for name, monitor in installed})


def example(name: str, /, *, output: Output = None) -> None:
    """Write an example data set as CSV.

    Args:
        name: poison, poison_modified, wool, soil, iris or stackloss.
        output: The file to write. The default is standard output.
    """
    table = fs.load_example(name)
    check_targets(None, output)
    if output is None:
        table.to_csv(sys.stdout, index=False)
    else:
        with replacing(output) as draft:
            table.to_csv(draft, index=False)
    announce(output)


def _list(descriptions: Mapping[str, str]) -> None:
    width = max(map(len, descriptions), default=0)
    for name, description in descriptions.items():
        say(f"{name:{width}}  {description}")
