"""The one exception for bad input, and a collector that lists every problem at once."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_SHOWN = 40


class InputError(ValueError):
    """The input is wrong or impossible.

    ``problems`` holds one message for each fault, naming the file, the row or key, the cause and
    the remedy. The command line prints the same text and exits with status 2.
    """

    __module__ = "jaxfish"

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(dict.fromkeys(problems))

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = [f"{len(self.problems)} problems:", *(f"- {p}" for p in self.problems[:_SHOWN])]
        if len(self.problems) > _SHOWN:
            lines.append(f"... and {len(self.problems) - _SHOWN} more")
        return "\n".join(lines)


class Findings:
    """What reading the inputs turned up.

    Attributes:
        problems: What stops a run.
        warnings: What is suspect, or was left out and could change the answer.
        notes: What else was left out.
        accounts: By table, which columns have been used so far.
    """

    def __init__(self) -> None:
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.accounts: dict[str, Any] = {}
        self.checksums: dict[str, str] = {}

    def problem(self, message: str) -> None:
        self.problems.append(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def settle(self) -> None:
        """Name the columns that nothing has used. For when every input has been read."""
        while self.accounts:
            self.accounts.pop(next(iter(self.accounts))).settle(self)

    @contextmanager
    def carrying_on(self) -> Iterator[None]:
        """Record an ``InputError`` raised in the block, so that other inputs are checked too."""
        try:
            yield
        except InputError as error:
            self.problems += error.problems

    def stop_if_any(self) -> None:
        if self.problems:
            raise InputError(*self.problems)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of ``known``, or lists them."""
    names = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), names, 1)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    listed = ", ".join(list(names.values())[:40])
    return f"Choose from: {listed}." if names else "There are none to choose from."


def choose(setting: str, value: object, allowed: Iterable[object]) -> None:
    """Refuse a value that is not among the allowed ones."""
    options = list(allowed)
    if value not in options:
        raise InputError(f"{setting} is {value!r}. {suggestion(str(value), map(str, options))}")


def whole_number(setting: str, value: object, low: int, high: int) -> None:
    """Refuse anything but a whole number in a range."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= int(value) <= high:
        raise InputError(f"{setting} is {value!r}. Give a whole number from {low:,} to {high:,}.")
