"""What a consistency set rests on: its basis as data, and its premise in words."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dhinf_ros._errors import BadInput
from dhinf_ros._identification.screening.record import Maps, Screening
from dhinf_ros._network.drift import Drift
from dhinf_ros._network.model import Network
from dhinf_ros._network.regressor import Regressor
from dhinf_ros._network.validation import Stored

_Size = Annotated[float, Field(ge=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_NEAR_ITS_FIT = "the true system is near its fit"


class Basis(Stored):
    """All that the network file said when a set was fitted, besides the structures. Stored with the set.

    Attributes:
        model: The noise model. `bound`, `sensor_error`, `Rw` and `confidence` are its keys.
        neighbors_error: The norm of the neighbours' sensor errors, which reach this subsystem through its model.
        shape: A digest of a quadratic bound's Qw and Sw, which may be as large as the log.
        risk: The chance that this one set misses the truth. The sets of a network share 1 - confidence.
        origin: The regressor p at the stated operating points, or None if a constant was fitted in their place.
        exogenous: The names of the further regressors.
        wheelbase: A car's, by which its steering became a rate of turn.
        recovered: It comes from a file of format 1 or 2, which holds numbers to six digits, and no `Rw`, `shape` or
            `neighbors_error`. An exogenous signal that such a file does not name is "".
    """

    model: Literal["energy", "per_sample", "quadratic", "estimate"]
    bound: _Size = 0.0
    sensor_error: _Size = 0.0
    neighbors_error: _Size = 0.0
    Rw: list[list[float]] | None = None
    shape: str = ""
    confidence: _Share = 0.0
    risk: _Share = 0.0
    origin: list[float] | None = None
    exogenous: list[str] = Field(default_factory=list)
    wheelbase: _Size | None = None
    recovered: bool = False


def stated_basis(network: Network, regressor: Regressor, share: float | None = None) -> Basis:
    """The basis that this network file gives a subsystem. `share` is its part of the risk, by default an equal one."""
    subsystem = network.subsystems[regressor.own.name]
    noise = subsystem.noise
    keys: dict[str, Any] = {"model": noise.model, "exogenous": subsystem.keys.exogenous}
    keys["wheelbase"] = subsystem.keys.wheelbase
    if not subsystem.offset:
        keys["origin"] = regressor.at_rest(network.origin_of).tolist()
    if noise.estimated:
        risk = 1 - noise.confidence
        keys["confidence"] = noise.confidence
        keys["risk"] = risk / len(network.names) if share is None else risk * share
        return Basis(**keys)
    errors = [network.subsystems[other].noise.sensor_error for other in regressor.own.neighbors if other in regressor.x]
    keys["neighbors_error"] = float(np.linalg.norm(errors))
    if noise.model != "quadratic":
        return Basis(**keys, bound=noise.bound, sensor_error=noise.sensor_error)
    shape = repr([_numbers(noise.Qw, "Qw"), _numbers(noise.Sw or 0, "Sw")])
    return Basis(**keys, Rw=_numbers(noise.Rw, "Rw"), shape=hashlib.sha256(shape.encode()).hexdigest())


def _numbers(given: Any, key: str) -> list[list[float]]:
    try:
        numbers = np.array(given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim != 2 or not np.isfinite(numbers).all():
        raise BadInput(f"noise.{key}: found {given!r:.80}, expected a finite number or a matrix of them")
    return numbers.tolist()


@dataclass(frozen=True)
class Premise:
    """What must be true for the real subsystem to lie in its set. The words are for people: code reads `basis`.

    A given model has no `basis`. `refuted` means that the log itself speaks against the premise, so no confidence
    level is claimed. Such a set may be `narrowed` to a share of its radius. `screening` says how the data came from
    the log, and `findings` are what else the user should know of that log. `drift` has the filters that took
    a moving load out of the fit.
    """

    assumption: str
    basis: Basis | None = None
    warning: str = ""
    refuted: bool = False
    narrowed: float = 1.0
    screening: Screening | None = None
    findings: tuple[str, ...] = ()
    drift: Drift = ()

    @property
    def maps(self) -> Maps:
        """Those of the subsystem's actuators and its neighbours'. The set is on the inputs that act."""
        return self.screening.maps if self.screening else {}

    @property
    def warnings(self) -> list[str]:
        """All that the log says against the model, or was found in it."""
        return [*filter(None, [self.warning]), *self.findings]

    @property
    def statistical(self) -> bool:
        """Whether the noise was estimated."""
        return self.basis is not None and self.basis.model == "estimate"

    def warning_of(self, finding: str) -> "Premise":
        """With one more finding about the log."""
        return replace(self, warning="; ".join(filter(None, [self.warning, finding])))

    def refuted_by(self, finding: str) -> "Premise":
        """With a finding that takes the confidence level away."""
        return replace(self.warning_of(finding), assumption=_NEAR_ITS_FIT, refuted=True)


class Verdict(NamedTuple):
    """What a whole network's premises come to. Each of the `warnings` starts with its subsystem's name."""

    guarantee: str
    premise_refuted: bool
    warnings: list[str]


def verdict_of(premises: Mapping[str, Premise]) -> Verdict:
    """The weakest premise decides."""
    return Verdict(
        guarantee="statistical" if any(premise.statistical for premise in premises.values()) else "deterministic",
        premise_refuted=any(premise.refuted for premise in premises.values()),
        warnings=[f"{name}: {warning}" for name, premise in premises.items() for warning in premise.warnings],
    )
