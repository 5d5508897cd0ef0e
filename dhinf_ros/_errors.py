"""The outcomes other than success, each with its exit code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")

UNSUPPORTED = "the data support no certificate:"
"""Starts each refusal that is about the data."""


class DhinfError(Exception):
    """Base of every error that this package raises on purpose."""

    exit_code = 1


class BadInput(DhinfError, ValueError):
    """A file or argument is wrong. The message names it and says what is expected."""

    exit_code = 2


class NoCertificate(DhinfError):
    """The data support no certificate, or a certificate does not verify."""

    exit_code = 3


class SolverFailed(DhinfError):
    """The solver stopped undecided. This says nothing about the data."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Start the message of any `BadInput` with the file or key that it is about. `place` ends in its separator."""
    try:
        yield
    except BadInput as error:
        raise BadInput(f"{place}{error}") from None


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, and cut a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest if words else "none"


def at_most(most: int, lines: Sequence[str], rest: str = "and {} more") -> list[str]:
    """The first lines, and then `rest` with the number of those that are left out, if any are."""
    return [*lines[:most], rest.format(len(lines) - most)] if len(lines) > most else list(lines)


def for_each(names: Iterable[str], job: Callable[[str], Result], alone: bool = False) -> dict[str, Result]:
    """Do the job for each subsystem, and refuse with the reasons of all that fail. A node `alone` gives its own."""
    results = {}
    reasons = []
    for name in names:
        try:
            results[name] = job(name)
        except NoCertificate as error:
            if alone:
                raise
            reasons.append(str(error))
    if reasons:
        raise NoCertificate("\n  ".join([UNSUPPORTED, *at_most(12, reasons, "and {} more subsystems")]))
    return results


def printable(text: str) -> str:
    """A user's text, with no character that would end a comment or steer a terminal."""
    return text if text.isprintable() else ascii(text)[1:-1]
