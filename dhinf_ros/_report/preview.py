"""What a controller will do, worked out on the fitted model before it runs."""

from functools import cached_property

import numpy as np

from dhinf_ros._controller.assessment import assessment_of
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.behaviour import Margins
from dhinf_ros._controller.loops.trial_step import TrialStep
from dhinf_ros._errors import listing
from dhinf_ros._network.model import Network
from dhinf_ros._report import words
from dhinf_ros._report.disturbances import advice, feedforward_lines


class Preview(TrialStep):
    """The trial step and the margins, in words."""

    @cached_property
    def margins(self) -> Margins | None:
        return self.loop.margins(self.model)

    def recommendation(self, cautions: list[str]) -> str:
        """A design refuses a step that runs away, but a stored controller may meet tighter limits."""
        if self.margins and self.loop.whole and self.is_wild:
            return "Do not use this controller with these limits: it does not bring its test step to rest."
        return words.recommendation(self.controller, cautions)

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
        return [
            f"the margins are poor (disk margin {self.margins.disk:.2f}, peak sensitivity {self.margins.peak:.2f}), so "
            "a small error in the model can make the loop ring"
        ]

    def _step_line(self) -> str:
        share = self.set_point_step.x[self.name][:, self.state] / self.step_size
        what = f"A {self}"
        if self.is_wild and not self.loop.whole:
            return f"{what} cannot be predicted on this part of the network alone."
        if self.is_wild:
            return f"{what} takes the inputs to their limits, and grows to {np.abs(share).max():.2g} times its size."
        if share.max() < 0.9:
            return f"{what} reaches only {100 * share.max():.0f}% of its size."
        rise = (np.argmax(share >= 0.9) - np.argmax(share >= 0.1)) * self.own.sample_time
        overshoot = 100 * max(share.max() - 1, 0)
        return (
            f"{what} has a rise time of {max(rise, self.own.sample_time):.3g} s and an overshoot of {overshoot:.0f}%."
        )


def account_of(
    network: Network, controller: NetworkController, next_step: str = "", verbose: bool = False
) -> tuple[list[str], list[str]]:
    """A design's result for the terminal, and the warnings that go with it. The report holds what `verbose` adds."""
    preview = Preview(network, controller)
    cautions = words.cautions(controller) + preview.cautions()
    lines = [preview.recommendation(cautions), *assessment_of(controller).sentences]
    lines += [*words.prediction_lines(controller), *advice(network, controller)]
    if verbose:
        lines += [*feedforward_lines(network, controller), *preview.lines()]
    lines += [next_step] * bool(next_step)
    lines += ["", words.verdict(controller), *words.conditions(controller)]
    if verbose:
        lines += [*words.workings(controller), *words.tuning_lines(controller)]
    return lines, cautions
