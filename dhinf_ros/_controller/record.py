"""How a controller came about. No proof rests on this record, and the file's digest does not cover it."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

Outcome = Literal["chosen", "passed over", "refuted", "too few data", "infeasible", "unstable", "undecided"]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Attempt(_Record):
    """One design that the search tried.

    Attributes:
        structure: The name of the rule that gave the memory, whose highest `order` follows.
        weights: `stated`, `shaped` or `tuned`. The last two may go on `with no integrators`.
        margin: The actuator error that it was to cover.
        share: That of the sets' radius.
        keeps: Whether it was to keep a part of a previous controller.
        circle: How many subsystems solved again, for a circle that a change did not settle on.
        cause: Why it was not chosen.
        gamma: Its bound, if it has one, and `gain` what it gave on the richer model.
    """

    structure: str
    order: int
    weights: str
    margin: float
    share: float
    keeps: bool = False
    circle: int | None = None
    outcome: Outcome
    cause: str = ""
    gamma: float | None = None
    gain: float | None = None

    def passed_over(self, cause: str) -> "Attempt":
        """The same, but no longer the chosen one."""
        return self.model_copy(update={"outcome": "passed over", "cause": cause}) if self.outcome == "chosen" else self


class ChangeRecord(_Record):
    """The subsystems that were `relearned` from new data, and those that `solved` again.

    `gamma_afresh` is a full design's, where that is known to be far lower.
    """

    gamma_before: float
    relearned: list[str]
    solved: list[str]
    gamma_afresh: float | None = None


class SwitchRecord(_Record):
    """The epoch in which a controller took over from another, and the fingerprint of its network."""

    epoch: int
    network: int


class SolveRecord(_Record):
    """The `solve` key of a controller file.

    Attributes:
        clearance: The least of any node's inequality, in rounding errors.
        bottleneck: The subsystems that limit gamma most.
        history: The stage, number and gamma of each of the solver's iterations.
        experiment: The epoch of the nodes' experiment, and `experiments` how many a redesign under control pooled.
        full_design_because: Why a change kept no Theta.
    """

    solver: str = ""
    iterations: int = 0
    clearance: float = 0.0
    bottleneck: list[str] = Field(default_factory=list)
    history: list[tuple[str, int, float | None]] = Field(default_factory=list)
    attempts: list[Attempt] = Field(default_factory=list)
    experiment: int | None = None
    experiments: int | None = None
    full_design_because: str | None = None
    change: ChangeRecord | None = None
    switch: SwitchRecord | None = None

    @classmethod
    def from_document(cls, document: Any) -> "SolveRecord":
        """A damaged record counts as an empty one, as the controller is whole without it."""
        try:
            return cls.model_validate(document)
        except ValidationError:
            return cls()

    def document(self) -> dict[str, Any]:
        """As JSON."""
        return self.model_dump(exclude_none=True)

    def with_keys(self, **keys: Any) -> "SolveRecord":
        """A copy with these attributes."""
        return self.model_copy(update=keys)
