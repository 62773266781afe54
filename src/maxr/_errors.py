"""The errors and the warnings that users meet."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class DesignError(ValueError):
    """The design, the formula or the hypothesis cannot be used as given."""

    __module__ = "maxr"


class FileFormatError(ValueError):
    """A file is damaged, ambiguous, or not of the expected format."""

    __module__ = "maxr"


class Unavailable(FileNotFoundError, ValueError):
    """A file that is not there, or cannot be fetched: an OSError as usual, and a ValueError as for all bad input."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause is found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggest(name: object, known: Iterable[object]) -> str:
    """The remedy for an unknown name: the nearest known one, and the choices."""
    names = [str(item) for item in known]
    by_case = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    hint = f"Did you mean {by_case[near[0]]!r}? " if near else ""
    return f"{hint}Choose from {listing(names, 20)}." if names else "There is none to choose from."


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {argument} {value!r}. {suggest(value, choices)}")


def check_count(argument: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} is {value!r}; give a whole number of at least {least}.")
    return int(value)
