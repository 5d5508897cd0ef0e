"""A set point, a trajectory, a forecast or a hold as it comes to one node, and the node's answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Request:
    """One node's share of a message.

    Attributes:
        part: Set points by output, or lists of times and of outputs, or None to hold.
        start: The sample of a trajectory's time 0. With None it begins as soon as it can.
        members: All subsystems that the message has a part for, if there are several.
        digest: The same number at each of those, of at most 48 bits.
        token: Tells the sender which answer is its own.
        is_repeated: Whether the token is unique, and the sender repeats the request until it is answered.
        flaw: Why the message cannot be taken, if reading it has shown that.
        is_forecast: Whether the part's lists are a forecast, and not a trajectory.
        frame: The one that the message named. A vehicle's part has been put on the floor since.
    """

    part: Mapping[str, Any] | None
    start: float | None = None
    members: tuple[str, ...] = ()
    digest: int = 0
    token: str = ""
    is_repeated: bool = False
    flaw: str = ""
    is_forecast: bool = False
    frame: str = ""


@dataclass(frozen=True)
class Answer:
    """To the request that bore this `token`. One that was taken has no `refusal`, but may have a `remark`.

    If the nodes were cut short while they agreed, it `is_undecided`: this node has not taken it, but another may have.
    """

    token: str
    refusal: str = ""
    is_undecided: bool = False
    remark: str = ""
