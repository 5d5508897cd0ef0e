"""Recovering the basis of a set from a file of format 1 or 2, which has none as data.

Those releases wrote the noise model's numbers into one of a few fixed sentences, and the rest shows in the monitor's
test. What neither holds stays unknown, and `coverage` takes that into account.
"""

import re
from dataclasses import replace
from typing import Any

from dhinf_ros._controller.local import LocalController
from dhinf_ros._identification.sets.premise import Basis, Premise
from dhinf_ros._network.validation import validated

_NUMBER = r"(\d[\d.]*(?:e[+-]\d+)?)"
_BOUND = re.compile(rf".+ is at most {_NUMBER}(?:, and the sensor error at most {_NUMBER})?")
_CONFIDENCE = re.compile(rf".+ with about {_NUMBER}% confidence")
_UNRECORDED = "the logged noise meets the quadratic bound of its design, of which this older file holds only the size"


def recovered_premise(part: LocalController, share: float) -> Premise:
    """The part's premise with a basis. `share` is its set's part of the network's risk."""
    premise, test = part.premise, part.noise_test
    if test is None:
        return premise
    size = part.regressor.size
    count = (len(test.origin) - size) // (1 + part.structure.memory.bank.order)
    keys: dict[str, Any] = {"model": test.model, "exogenous": part.exogenous or [""] * count, "recovered": True}
    has_offset = len(test.models.H) > len(test.origin)
    if not has_offset:
        keys["origin"] = test.origin[:size].tolist()
    if found := _BOUND.fullmatch(premise.assumption):
        keys["bound"], keys["sensor_error"] = found.groups("0")
    if found := _CONFIDENCE.fullmatch(premise.assumption):
        keys["confidence"] = float(f"{float(found[1]) / 100:g}")
        keys["risk"] = (1 - keys["confidence"]) * share
    assumption = _UNRECORDED if test.model == "quadratic" else premise.assumption
    return replace(premise, assumption=assumption, basis=validated(Basis, keys, "premise"))


def former_share(solve: Any, name: str, subsystems: int) -> float:
    """A set's part of the risk. It is an equal one, unless the `solve` key holds the record of a change."""
    try:
        share = solve["change"]["risks"][name]
    except (KeyError, TypeError):
        share = None
    return share if isinstance(share, float) and 0 < share <= 1 else 1 / subsystems
