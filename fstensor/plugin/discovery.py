"""Plugins found through an entry-point group. One that fails to load costs a warning, and no more."""

import difflib
from collections import defaultdict
from collections.abc import Callable, Collection
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

from fstensor.errors import InputError, listed, warn

Plugin = TypeVar("Plugin")


class Group(Generic[Plugin]):
    """The plugins of one entry-point group.

    Args:
        noun: What messages call a plugin: "model" or "monitor".
        accept: Turns the object that an entry point names into the plugin, or raises.
        yielding: The built-in plugins that are newer than release 0.2. A user's of that name comes first.
            A plugin can also say so itself, by `yields_name`.
    """

    def __init__(
        self, group: str, noun: str, accept: Callable[[Any], Plugin], yielding: Collection[str] = ()
    ) -> None:
        self.yielding = yielding
        self._group = group
        self._noun = noun
        self._accept = accept
        # Each entry point is loaded once: its plugin, or why it failed.
        self._loaded: dict[EntryPoint, Plugin | str] = {}
        self._distributions: dict[EntryPoint, str] = {}
        self._by_name: dict[str, list[EntryPoint]] = {}
        self._working: list[tuple[str, str, Plugin]] = []

    def by_name(self) -> dict[str, Plugin]:
        """Every plugin that loaded. A name that two of them claim is an InputError."""
        self._scan()
        plugins = {name: self._loaded[self._only(name)] for name in sorted(self._by_name)}
        return {name: plugin for name, plugin in plugins.items() if not isinstance(plugin, str)}

    def has(self, name: str) -> bool:
        if name not in self._by_name:
            self._scan()
        return name in self._by_name

    def yields(self, name: str) -> bool:
        """Whether only a built-in plugin has this name, and would give it up to a user's."""
        return self.has(name) and all(map(self._yields, self._by_name[name]))

    def named(self, name: str, missing: str) -> Plugin:
        """The plugin, or an error that begins with `missing`."""
        if not self.has(name):
            close = difflib.get_close_matches(name, self._by_name, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{missing}{hint} Installed: {listed(sorted(self._by_name), 50)}.")
        plugin = self._loaded[self._only(name)]
        if isinstance(plugin, str):
            raise InputError(plugin)
        return plugin

    def loaded(self) -> list[tuple[str, str, Plugin]]:
        """The name, the distribution and the plugin, for every one that loaded."""
        if not self._by_name:
            self._scan()
        return self._working

    def _only(self, name: str) -> EntryPoint:
        """The entry point of this name: the one that loaded, or else the first."""
        points = self._by_name[name]
        working = [point for point in points if not isinstance(self._loaded[point], str)] or points[:1]
        if len(working) > 1:
            origins = listed(map(self._origin, working))
            raise InputError(
                f"The {self._noun} name {name!r} clashes: it is claimed by {origins}. "
                "Uninstall one, or import the one you want and pass it in place of its name."
            )
        return working[0]

    def _yields(self, point: EntryPoint) -> bool:
        is_new = point.name in self.yielding or getattr(self._loaded[point], "yields_name", False)
        return is_new and self._distributions[point] == "fstensor"

    def _origin(self, point: EntryPoint) -> str:
        return f"{point.value} (from {point.dist.name})" if point.dist else point.value

    def _scan(self) -> None:
        """Read the entry points again, and load those that are new."""
        points: dict[str, list[EntryPoint]] = defaultdict(list)
        failures = []
        for point in entry_points(group=self._group):
            if point not in points[point.name]:
                points[point.name].append(point)
            if point not in self._loaded:
                self._distributions[point] = point.dist.name if point.dist else ""
                result = self._load(point)
                self._loaded[point] = result
                if isinstance(result, str):
                    failures.append(result)
        for name, rivals in points.items():
            points[name] = [point for point in rivals if not self._yields(point)] or rivals
        self._by_name = dict(points)
        self._working = [
            (name, self._distributions[point], plugin)
            for name, rivals in points.items()
            for point in rivals
            if not isinstance(plugin := self._loaded[point], str)
        ]
        for failure in failures:
            warn(failure)

    def _load(self, point: EntryPoint) -> Plugin | str:
        try:
            return self._accept(point.load())
        except (Exception, SystemExit) as error:
            where = f"{point.name!r} at {self._origin(point)}"
            return f"The {self._noun} {where} failed to load: {type(error).__name__}: {error}"
