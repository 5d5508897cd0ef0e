"""The set-point step by which a controller is tried on its fitted model, with the actuators' limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import spectral_radius
from dhinf_ros._controller.compiled.plan_model import output_weights
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.behaviour import FittedLoop, StepResponse
from dhinf_ros._network.model import Network

_SMALL = 1e-3  # of a step or a load, so that no limit cuts into the answer
_HOLDING = 0.5  # of the way to its limit, that an input may go to hold the step; the rest is needed to get there
_RUNS_AWAY = 20  # times the step
_AT_REST = 0.998  # a plant with no slower mode comes to rest by itself, within the time that a step is followed


@dataclass
class TrialStep:
    """It is at the subsystem that limits gamma most, in the output that z weighs most."""

    network: Network
    controller: NetworkController

    def __post_init__(self) -> None:
        controller = self.controller
        bottleneck = [name for name in controller.solve.bottleneck if name in controller.parts]
        steerable = [name for name in (*bottleneck, *controller.parts) if controller.structures[name].m]
        self.name = (steerable or list(controller.parts))[0]
        self.loop = FittedLoop(self.network, controller, [self.name])
        self.model = self.loop.model()
        self.own = controller.structures[self.name]
        self.state = int(np.argmax(output_weights(self.own) @ np.abs(self.own.C)))

    def __str__(self) -> str:
        return f"set-point step of {self.step_size:g} in {self.name}/{self.own.states[self.state]}"

    @cached_property
    def load_size(self) -> float:
        """On the first input."""
        low, high, _ = self.network.subsystems[self.name].input_limits
        return float(_thresholds.LOAD * (high[0] - low[0])) if np.isfinite(high[0] - low[0]) else 1.0

    @cached_property
    def step_size(self) -> float:
        """One unit, or with limits about twice what the load would cause; less where the inputs could not hold that."""
        low, high, _ = self.network.subsystems[self.name].input_limits
        size = 1.0
        if np.isfinite(high[0] - low[0]):
            load = self.loop.step(self.model, self.name, None, _SMALL * self.load_size, samples=200)
            size = float(2 / _SMALL * np.abs(load.x[self.name][:, self.state]).max()) or 1.0
        if self._can_run_away:
            size *= self._share_that_is_held(size)
        return float(f"{size:.1g}")

    @cached_property
    def set_point_step(self) -> StepResponse:
        """Until it has settled."""
        return self.loop.step(self.model, self.name, self.state, self.step_size)

    @property
    def is_wild(self) -> bool:
        """Whether the output goes far beyond the step."""
        return not np.abs(self.set_point_step.x[self.name][:, self.state]).max() <= _RUNS_AWAY * self.step_size

    @property
    def runs_away(self) -> bool:
        """Whether the limits make the loop lose its plant. One that is cut out of a larger loop does not tell."""
        return self._can_run_away and self.is_wild

    @cached_property
    def _can_run_away(self) -> bool:
        """With no limit the loop is linear, and proven stable."""
        subsystems = self.network.subsystems
        is_limited = any(np.isfinite(subsystems[name].input_limits).any() for name in self.loop.parts)
        return self.loop.whole and is_limited and spectral_radius(self.model.A) > _AT_REST

    def _share_that_is_held(self, size: float) -> float:
        """Of a step of this size. An input that rests on its limit cannot be spared by a smaller one."""
        small = self.loop.step(self.model, self.name, self.state, _SMALL * size)
        shares = [1.0]
        for name, part in self.loop.parts.items():
            holding = small.u[name][-1] / _SMALL
            low, high = map(part.acting, self.network.subsystems[name].input_limits[:2])
            room = np.where(holding > 0, high, low) - part.point[part.structure.n :]
            limiting = (holding != 0) & (np.sign(room) == np.sign(holding))
            shares += (_HOLDING * room[limiting] / holding[limiting]).tolist()
        return min(shares)
