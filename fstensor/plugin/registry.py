"""Monitors found through the entry-point group `fstensor.monitors`."""

import difflib
from collections import defaultdict
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from fstensor.errors import InputError, listed, warn
from fstensor.plugin.contract import Monitor, monitor

GROUP = "fstensor.monitors"

# Each entry point is loaded once: its monitor, or why it failed.
_loaded: dict[EntryPoint, Monitor | str] = {}
_by_name: dict[str, list[EntryPoint]] = {}


def list_monitors() -> dict[str, Monitor]:
    """The installed monitors by name. Each has `long_name` and `models`."""
    _scan()
    return {
        name: found
        for name, points in sorted(_by_name.items())
        if isinstance(found := _loaded[_only(name, points)], Monitor)
    }


def resolve(wanted: Any) -> Monitor:
    """The monitor that a name or a function stands for."""
    if not _by_name or (isinstance(wanted, str) and wanted not in _by_name):
        _scan()
    if isinstance(wanted, str):
        return _named(wanted)
    if not callable(wanted):
        raise InputError(f"A monitor is a name or a function decorated with fs.monitor, not {wanted!r}.")
    given = wanted if isinstance(wanted, Monitor) else monitor(wanted)
    rivals = [found for point in _by_name.get(given.name, ()) if isinstance(found := _loaded[point], Monitor)]
    if rivals and given.source not in [rival.source for rival in rivals]:
        raise InputError(
            f"The name {given.name!r} clashes with the installed monitor {rivals[0].source}. "
            "Rename the function, or pass name= to fs.monitor."
        )
    return given


def installed() -> list[Monitor]:
    """Every monitor that loaded, whatever it is called."""
    if not _by_name:
        _scan()
    return [found for points in _by_name.values() for p in points if isinstance(found := _loaded[p], Monitor)]


def _named(name: str) -> Monitor:
    if name not in _by_name:
        close = difflib.get_close_matches(name, _by_name, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(
            f"No monitor, or output that suits this search, is called {name!r}.{hint} "
            f"Installed: {listed(sorted(_by_name), 50)}."
        )
    found = _loaded[_only(name, _by_name[name])]
    if isinstance(found, str):
        raise InputError(found)
    return found


def _only(name: str, points: list[EntryPoint]) -> EntryPoint:
    working = [point for point in points if isinstance(_loaded[point], Monitor)] or points[:1]
    if len(working) > 1:
        raise InputError(
            f"The monitor name {name!r} clashes: it is claimed by {listed(map(_origin, working))}. "
            "Uninstall one, or import the one you want and pass it as a function."
        )
    return working[0]


def _origin(point: EntryPoint) -> str:
    return f"{point.value} (from {point.dist.name})" if point.dist else point.value


def _scan() -> None:
    found: dict[str, list[EntryPoint]] = defaultdict(list)
    failures = []
    for point in entry_points(group=GROUP):
        if point not in found[point.name]:
            found[point.name].append(point)
        if point not in _loaded:
            _loaded[point] = result = _load(point)
            failures += [result] if isinstance(result, str) else []
    _by_name.clear()
    _by_name.update(found)
    for failure in failures:
        warn(failure)


def _load(point: EntryPoint) -> Monitor | str:
    try:
        found = point.load()
        if not isinstance(found, Monitor):
            raise TypeError("it is not decorated with fs.monitor")
    except (Exception, SystemExit) as error:
        return (
            f"The monitor {point.name!r} at {_origin(point)} failed to load: {type(error).__name__}: {error}"
        )
    found.mark_installed()
    return found
