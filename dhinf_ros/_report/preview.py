"""What a controller will do, worked out on the fitted model before it runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhinf_ros._controller.compiled.moves import output_weights
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.behaviour import FittedLoop, Margins, StepResponse
from dhinf_ros._errors import listing
from dhinf_ros._network.model import Network
from dhinf_ros._report import words

_INPUT_SHARE = 0.1  # of an input's range, which the previewed steps take
_SMALL = 1e-3
_RUNS_AWAY = 20  # times the step


@dataclass
class Preview:
    """The steps are at the subsystem that limits gamma most, in the output that z weighs most."""

    network: Network
    controller: NetworkController

    def __post_init__(self) -> None:
        controller = self.controller
        bottleneck = [name for name in controller.solve.bottleneck if name in controller.parts]
        steerable = [name for name in (*bottleneck, *controller.parts) if controller.structures[name].m]
        self.name = (steerable or list(controller.parts))[0]
        self.loop = FittedLoop(self.network, controller, [self.name])
        self.model, self.own = self.loop.model(), controller.structures[self.name]
        self.state = int(np.argmax(output_weights(self.own) @ np.abs(self.own.C)))

    @cached_property
    def margins(self) -> Margins | None:
        return self.loop.margins(self.model)

    @cached_property
    def load_size(self) -> float:
        low, high, _ = self.network.subsystems[self.name].input_limits
        return float(_INPUT_SHARE * (high[0] - low[0])) if np.isfinite(high[0] - low[0]) else 1.0

    @cached_property
    def step_size(self) -> float:
        """One unit, or with limits a round number of about twice what the load would cause."""
        low, high, _ = self.network.subsystems[self.name].input_limits
        if not np.isfinite(high[0] - low[0]):
            return 1.0
        # The peak of a small load, scaled up, as the limits may cut into the answer to a whole one.
        load = self.loop.step(self.model, self.name, None, _SMALL * self.load_size, samples=200)
        return float(f"{2 / _SMALL * np.abs(load.x[self.name][:, self.state]).max():.1g}") or 1.0

    @cached_property
    def set_point_step(self) -> StepResponse:
        return self.loop.step(self.model, self.name, self.state, self.step_size)

    def lines(self) -> list[str]:
        """Rise time, overshoot and margins."""
        if not self.margins:
            return []
        scope = "the fitted model" if self.loop.whole else f"the fitted model of {listing(self.loop.parts, 3)}"
        margins = self.margins
        return [
            f"On {scope}:",
            f"  {self._step_line()}",
            f"  Disk margin {margins.disk:.2f}: each input's gain may change by a factor of {margins.gain:.2f}, or "
            f"its phase by {margins.phase:.0f} degrees. Peak sensitivity {margins.peak:.2f}.",
        ]

    def cautions(self) -> list[str]:
        if not (self.margins and self.margins.poor):
            return []
        is_shaped = any(part.group for part in self.controller.parts.values())
        cures = {
            "set `margin: 0.5`": all(attempt.margin < 0.5 for attempt in self.controller.solve.attempts),
            "raise `response_time`": self.network.is_tuned and not is_shaped,
            "weigh the inputs more": not self.network.is_tuned,
            "use `tuning: auto`": not self.network.is_tuned,
        }
        cure = ", or ".join(filter(cures.get, cures)) or "the shaping found none that are better"
        return [
            f"the margins are poor (disk margin {self.margins.disk:.2f}, peak sensitivity {self.margins.peak:.2f}), so "
            f"a small error in the model can make the loop ring; {cure}"
        ]

    def _step_line(self) -> str:
        share = self.set_point_step.x[self.name][:, self.state] / self.step_size
        what = f"A set-point step of {self.step_size:g} in {self.name}/{self.own.states[self.state]}"
        if np.abs(share).max() > _RUNS_AWAY:
            return f"{what} is more than the inputs can hold within their limits, and the loop runs away."
        if share.max() < 0.9:
            return f"{what} reaches only {100 * share.max():.0f}% of its size."
        rise = (np.argmax(share >= 0.9) - np.argmax(share >= 0.1)) * self.own.sample_time
        overshoot = 100 * max(share.max() - 1, 0)
        return (
            f"{what} has a rise time of {max(rise, self.own.sample_time):.3g} s and an overshoot of {overshoot:.0f}%."
        )


def account_of(network: Network, controller: NetworkController, next_step: str = "") -> tuple[list[str], list[str]]:
    """A design's result for the terminal, with what a user needs first, and the warnings that go with it."""
    preview = Preview(network, controller)
    cautions = words.cautions(controller) + preview.cautions()
    lines = [words.recommendation(controller, cautions), *words.prediction_lines(controller), *preview.lines()]
    lines += [next_step] * bool(next_step)
    return [*lines, "", words.verdict(controller), *words.conditions(controller)], cautions
