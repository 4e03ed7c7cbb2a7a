"""Choosing one of the tables in a file."""

from collections.abc import Sequence

from fstensor.data.names import match_name, quoted
from fstensor.errors import InputError


class Choice:
    """The values of table= and sheet=. Each container on the way in takes the next, so either name serves."""

    def __init__(self, table: str | int | None, sheet: str | int | None) -> None:
        self._wanted = [
            (name, value) for name, value in (("table", table), ("sheet", sheet)) if value is not None
        ]

    def take(self) -> str | int | None:
        return self._wanted.pop(0)[1] if self._wanted else None

    def among(self, names: Sequence[str], others: Sequence[str] = ()) -> str:
        """The name that was asked for, or the only one. `others` can be asked for, but are not offered."""
        if (wanted := self.take()) is not None:
            return picked(wanted, [*names, *others], "table")
        if len(names) > 1:
            raise InputError(
                f'It holds the tables {quoted(names, 20)}. Choose one, as in table="{names[0]}".'
            )
        if not names:
            raise InputError("It holds no table.")
        return names[0]

    def only(self, *spellings: str) -> None:
        """Pass a container with one table, whether or not that was asked for by name."""
        if self._wanted and str(self._wanted[0][1]) in spellings:
            self.take()

    def check_used(self) -> None:
        for name, _ in self._wanted:
            raise InputError(f"It holds one table and has no sheets. Leave out {name}=.")


def picked(wanted: str | int, names: Sequence[str], noun: str) -> str:
    """By name, or by number from 1."""
    if (isinstance(wanted, int) or wanted not in names) and str(wanted).isdecimal():
        if not 1 <= int(wanted) <= len(names):
            raise InputError(f"There is no {noun} {wanted}. Counting from 1, they are {quoted(names)}.")
        return names[int(wanted) - 1]
    return match_name(wanted, names, noun)
