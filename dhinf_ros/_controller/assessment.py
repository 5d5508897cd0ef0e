"""How far a controller can be trusted: how well its model predicts, and by how much that model may be off."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Literal

from dhinf_ros import _thresholds
from dhinf_ros._controller.detuning import DELAYS, Caution
from dhinf_ros._controller.local import NetworkController

Grade = Literal["good", "fair", "poor", "unknown"]

_PREDICTS = {"good": "well", "fair": "only roughly", "poor": "poorly"}


@dataclass(frozen=True)
class Assessment:
    """What was judged of a controller, and is not proven. `str` gives it in plain words.

    Attributes:
        grade: `good`, `fair` or `poor`, by the largest of the `errors`. It is `poor` too if the gain may hardly be off,
            and else `unknown` where no half of the log could be spared.
        errors: By subsystem/output, the error of a prediction over about a response time, as a share of the output's
            change in that time. The model is fitted to one half of the log and predicts the other, both ways round.
        gains: The least and the largest factor on the actuators' effect under which the fitted loop is stable.
        delay: The further dead time, in seconds, under which it is. This and `gains` are None where they are not known.
        sentences: The same in words, and what the cautious levels cover.

    Example:
        >>> assessment = dh.synthesize(network, log).assessment
        >>> assessment.grade, sorted(assessment.errors)
        ('good', ['a/t', 'b/t'])
    """

    grade: Grade
    errors: dict[str, float]
    gains: tuple[float, float] | None
    delay: float | None
    sentences: tuple[str, ...]

    def __str__(self) -> str:
        return " ".join(self.sentences)


def assessment_of(controller: NetworkController) -> Assessment:
    """The worst subsystem decides."""
    parts = controller.parts
    judged = [
        (error, f"{name}/{output}", held_out.horizon)
        for name, part in parts.items()
        if (held_out := part.outlook and part.outlook.held_out)
        for output, error in held_out.errors.items()
    ]
    errors = {output: error for error, output, _ in judged}
    grade: Grade = "unknown"
    sentences = []
    if judged:
        error, output, horizon = max(judged)
        grade = _grade_of(error)
        among = f", the worst of {len(errors)} outputs" * (len(errors) > 1)
        sentences.append(
            f"On data that its fit has not seen, the model predicts {_PREDICTS[grade]}: "
            f"{horizon * controller.sample_time:g} s ahead, it misses {error:.0%} of the change in {output}{among}."
        )
        sentences += _limits_of_the_test(controller, grade)
    cautions = [part.caution for part in parts.values() if part.caution]
    if any(part.premise.basis for part in parts.values()) and cautions and not errors:
        sentences.append("The log is too short or too uneven to test the model on data that its fit has not seen.")
    if not cautions or any(part.structure.m and not part.caution for part in parts.values()):
        return Assessment(grade, errors, None, None, tuple(sentences))

    low, high, samples = _tolerated(cautions, level=0)
    is_tight = not low * _thresholds.ROOM <= 1 <= high / _thresholds.ROOM
    sentences.append(
        f"The loop {'has little room for error. It ' * is_tight}stays stable with {low:.2g} to {high:.2g} times the "
        f"model's gain, {_with_delay(cautions, samples, controller.sample_time)}."
    )
    sentences.append(_of_cautious_levels(cautions, controller.sample_time))
    delay = samples * controller.sample_time
    return Assessment("poor" if is_tight else grade, errors, (low, high), delay, tuple(sentences))


def _grade_of(error: float) -> Grade:
    return "good" if error <= _thresholds.PREDICTS_WELL else "fair" if error <= _thresholds.PREDICTS_ROUGHLY else "poor"


def _limits_of_the_test(controller: NetworkController, grade: Grade) -> list[str]:
    if grade != "good":
        return [] if controller.verdict.premise_refuted else ["The log does not tell that error from noise."]
    screenings = [part.premise.screening for part in controller.parts.values()]
    if any(one and one.two_levels for one in screenings):
        return ["That is for steps between the log's two levels; smaller ones may meet friction or another gain."]
    return []


def _tolerated(cautions: Sequence[Caution], level: int) -> tuple[float, float, int]:
    """The least and the largest gain with no further dead time, and the most samples of that at the model's gain."""
    lows, highs = zip(*(one.at(level).stable_gains[0] for one in cautions), strict=True)
    delays = []
    for one in cautions:
        pairs = zip(DELAYS, one.at(level).stable_gains, strict=True)
        stable = takewhile(lambda pair: pair[1][0] <= 1 <= pair[1][1], pairs)
        delays.append(one.delay_unit * max((delay for delay, _ in stable), default=0))
    return max(lows), min(highs), min(delays)


def _with_delay(cautions: Sequence[Caution], samples: int, sample_time: float) -> str:
    if samples:
        return f"or with {samples * sample_time:g} s more delay"
    return f"but not with {max(one.delay_unit for one in cautions) * sample_time:g} s more delay"


def _of_cautious_levels(cautions: Sequence[Caution], sample_time: float) -> str:
    slowest = max(len(one.levels) for one in cautions) - 1
    if not slowest:
        return "It has no cautious level to fall back on; these ranges are judged on the fitted model, and not proven."
    low, high, samples = _tolerated(cautions, slowest)
    return (
        f"Its slowest cautious level does so with {low:.2g} to {high:.2g} times the gain, "
        f"{_with_delay(cautions, samples, sample_time)}; these ranges are judged on the fitted model, and not proven."
    )
