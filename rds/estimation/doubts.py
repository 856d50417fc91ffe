"""Reasons why an error bar may not hold."""

from collections.abc import Iterable
from typing import NamedTuple

from rds._support.parameters import Record
from rds.errors import warn

#: The causes that the driver acts on: the last by a smaller step, and the others by more time.
NOT_MIXED, SHORT_TRANSIENT = "the paths have not mixed", "the transient was too short"
DRIFTING, RARE_NOISE = "the system has not settled", "rare events of the noise"
DIVERGED = "some paths diverged"


class Doubt(NamedTuple):
    """A `cause` in a few words, which the result keeps, and a `message` with the remedy."""

    cause: str
    message: str


def by_cause(doubts: Iterable[Doubt]) -> dict[str, str]:
    """Return the first message for each cause."""
    messages: dict[str, str] = {}
    for cause, message in doubts:
        messages.setdefault(cause, message)
    return messages


def announce(doubts: Iterable[Doubt]) -> Record:
    """Warn of each cause once, and return the entry for the result's provenance, if any."""
    for message in (messages := by_cause(doubts)).values():
        warn(message)
    return {"doubts": list(messages)} if messages else {}
