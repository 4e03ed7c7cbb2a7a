"""Plugins found through an entry-point group. One that fails to load costs a warning, and no more."""

import difflib
from collections import defaultdict
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from fstensor.errors import InputError, listed, warn

Plugin = TypeVar("Plugin")


class Group(Generic[Plugin]):
    """`accept` turns what an entry point names into the plugin, or raises."""

    def __init__(self, group: str, noun: str, accept: Callable[[Any], Plugin]) -> None:
        self._group, self._noun, self._accept = group, noun, accept
        # Each entry point is loaded once: its plugin, or why it failed.
        self._loaded: dict[EntryPoint, Plugin | str] = {}
        self._distributions: dict[EntryPoint, str] = {}
        self._by_name: dict[str, list[EntryPoint]] = {}

    def by_name(self) -> dict[str, Plugin]:
        self._scan()
        found = {name: self._loaded[self._only(name)] for name in sorted(self._by_name)}
        return {name: plugin for name, plugin in found.items() if not isinstance(plugin, str)}

    def has(self, name: str) -> bool:
        if name not in self._by_name:
            self._scan()
        return name in self._by_name

    def named(self, name: str, missing: str) -> Plugin:
        """The plugin, or an error that begins with `missing`."""
        if not self.has(name):
            close = difflib.get_close_matches(name, self._by_name, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{missing}{hint} Installed: {listed(sorted(self._by_name), 50)}.")
        found = self._loaded[self._only(name)]
        if isinstance(found, str):
            raise InputError(found)
        return found

    def loaded(self) -> list[tuple[str, str, Plugin]]:
        """The name, the distribution and the plugin, for every one that loaded."""
        if not self._by_name:
            self._scan()
        return [
            (name, self._distributions[point], found)
            for name, points in self._by_name.items()
            for point in points
            if not isinstance(found := self._loaded[point], str)
        ]

    def _only(self, name: str) -> EntryPoint:
        points = self._by_name[name]
        working = [point for point in points if not isinstance(self._loaded[point], str)] or points[:1]
        if len(working) > 1:
            origins = listed(map(self._origin, working))
            raise InputError(
                f"The {self._noun} name {name!r} clashes: it is claimed by {origins}. "
                "Uninstall one, or import the one you want and pass it in place of its name."
            )
        return working[0]

    def _origin(self, point: EntryPoint) -> str:
        return f"{point.value} (from {point.dist.name})" if point.dist else point.value

    def _scan(self) -> None:
        found: dict[str, list[EntryPoint]] = defaultdict(list)
        failures = []
        for point in entry_points(group=self._group):
            if point not in found[point.name]:
                found[point.name].append(point)
            if point not in self._loaded:
                self._distributions[point] = point.dist.name if point.dist else ""
                self._loaded[point] = result = self._load(point)
                failures += [result] if isinstance(result, str) else []
        self._by_name = dict(found)
        for failure in failures:
            warn(failure)

    def _load(self, point: EntryPoint) -> Plugin | str:
        try:
            return self._accept(point.load())
        except (Exception, SystemExit) as error:
            where = f"{point.name!r} at {self._origin(point)}"
            return f"The {self._noun} {where} failed to load: {type(error).__name__}: {error}"
