"""Monitors found through the entry-point group `fstensor.monitors`."""

from typing import Any

from fstensor.errors import OWN_PACKAGES, InputError
from fstensor.plugin.contract import Monitor, monitor
from fstensor.plugin.discovery import Group


def _accept(loaded: Any) -> Monitor:
    if not isinstance(loaded, Monitor):
        raise TypeError("it is not decorated with fs.monitor")
    loaded.mark_installed()
    return loaded


MONITORS = Group("fstensor.monitors", "monitor", _accept, yielding={"added_t", "params", "score_sides"})


def list_monitors() -> dict[str, Monitor]:
    """The installed monitors by name. Each has `long_name` and `models`.

    Example:
        >>> fs.list_monitors()["score"].long_name
        'Score statistic'
    """
    return MONITORS.by_name()


def resolve(wanted: Any) -> Monitor:
    """The monitor that a name or a function stands for."""
    if isinstance(wanted, str):
        return MONITORS.named(wanted, f"No monitor, or output that suits this search, is called {wanted!r}.")
    if not callable(wanted):
        raise InputError(f"A monitor is a name or a function decorated with fs.monitor, not {wanted!r}.")
    given = wanted if isinstance(wanted, Monitor) else monitor(wanted)
    rivals = [rival for name, _, rival in MONITORS.loaded() if name == given.name and not yields(rival)]
    if rivals and given.source not in [rival.source for rival in rivals]:
        raise InputError(
            f"The name {given.name!r} clashes with the installed monitor {rivals[0].source}. "
            "Rename the function, or pass name= to fs.monitor."
        )
    return given


def installed() -> list[Monitor]:
    """Every monitor that loaded, whatever it is called. Those that yield their names come last."""
    return sorted((plugin for *_, plugin in MONITORS.loaded()), key=yields)


def yields(given: Monitor) -> bool:
    """Whether it is a built-in monitor whose name a user's older program may have for its own."""
    return given.name in MONITORS.yielding and given.source.partition(".")[0] in OWN_PACKAGES
