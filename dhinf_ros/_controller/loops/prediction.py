"""What a load does on the fitted model: under a controller, under a PI, and with no control."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spectral_radius
from dhinf_ros._controller.compiled.scales import noise_of
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import loaded_loop, model_of_parts, on_logged_states
from dhinf_ros._controller.loops.pi import pi_controllers
from dhinf_ros._controller.outlook import LoadResponse, Prediction
from dhinf_ros._network.model import Network, Signal

_DOUBLINGS = 11  # 2,048 samples
_RECOVERED = 0.1  # of the peak
_SLOWEST = 1 - 1e-5  # a slower mode counts as running away
_NOTHING = 1e-6  # of the peak; a smaller offset is rounding


class _LoadRuns(NamedTuple):
    """x after each load, as (samples, x, loads). `steady` is x at rest after each load, and each sensor's offset."""

    x: Array
    steady: Array


class Loads:
    """The subsystems of `parts`, while all others stay still. A load is a step of a tenth of one input's range.

    `outputs` are the controlled ones, and `inputs` are all of them.
    """

    def __init__(self, network: Network, parts: Mapping[str, LocalController]) -> None:
        self._network = network
        owns = [part.structure for part in parts.values()]
        self.model = model_of_parts(parts)
        self.logged = [(own.name, state) for own in owns for state in own.states]
        self.inputs = [(own.name, signal) for own in owns for signal in own.inputs]
        self.outputs = [(name, state) for name in parts for state in network.subsystems[name].controlled]
        self.places = np.array([self.logged.index(output) for output in self.outputs], dtype=int)
        self.noise = np.concatenate([noise_of(part) for part in parts.values()])
        ranges = np.concatenate([_ranges(network, part) for part in parts.values()])
        self._sizes = np.array([float(f"{_thresholds.LOAD * size:.2g}") for size in ranges])

        self.loop = self._run(on_logged_states(parts))
        self.no_control = self._run(np.zeros((len(self.inputs), len(self.logged))))
        is_own = np.array([[owner == name for owner, _ in self.inputs] for name, _ in self.outputs])
        families = pi_controllers(self.model, self.places, is_own, self.noise[self.places], ranges)
        best = (min(filter(None, map(self._run, one)), key=self._summed_error, default=None) for one in families)
        self.pi = next(filter(None, best), None)

    def error_under(self, parts: Mapping[str, LocalController]) -> float:
        """A typical controlled output's summed error under all loads, with these controllers of the same subsystems."""
        run = self._run(on_logged_states(parts))
        return self._summed_error(run) if run else np.inf

    def _run(self, controller: Array) -> _LoadRuns | None:
        """`controller` takes (its state, x) to (its next state, u). None if the loop does not settle."""
        model, loads = self.model, len(self.inputs)
        loop, order = loaded_loop(model, controller)
        A, B = np.hsplit(loop[:order], [order])
        B[:, :loads] *= self._sizes
        if not spectral_radius(A) < _SLOWEST:
            return None
        steady = np.linalg.solve(np.eye(len(A)) - A, B)
        # What is left of the way to rest, for twice as many samples in each round.
        left = -steady[:, :loads]
        for _ in range(_DOUBLINGS):
            left, A = np.hstack([left, A @ left]), A @ A
        x = (model.C @ left[: len(model.A)]).reshape(len(model.C), -1, loads).swapaxes(0, 1)
        at_rest = model.C @ steady[: len(model.A)]
        return _LoadRuns(x + at_rest[:, :loads], at_rest + np.eye(len(model.C), at_rest.shape[1], loads))

    def _summed_error(self, run: _LoadRuns) -> float:
        """The geometric mean over the controlled outputs, each under all loads."""
        return float(np.exp(np.log(np.abs(run.x[:, self.places]).sum(axis=(0, 2)) + 1e-100).mean()))

    def prediction(self, output: Signal) -> Prediction:
        """Under the load that moves it most with no control, or in the loop where it would then run away."""
        place = self.logged.index(output)
        runs = self.loop, self.pi, self.no_control
        known = self.no_control or self.loop or self.pi
        load = int(np.argmax(np.abs(known.x[:, place]).max(axis=0))) if known else 0
        loop, pi, no_control = (run and self._answer(run, place, load) for run in runs)
        return Prediction(
            output=output[1],
            load="/".join(self.inputs[load]),
            size=self._sizes[load],
            loop=loop,
            pi=pi,
            no_control=no_control,
        )

    def _answer(self, run: _LoadRuns, place: int, load: int) -> LoadResponse:
        sizes, offset = np.abs(run.x[:, place, load]), abs(run.steady[place, load])
        peak = max(sizes.max(), offset)
        last = int(np.flatnonzero(sizes > _RECOVERED * peak).max(initial=-1)) + 1
        recovers = last < len(sizes) and offset <= _RECOVERED * peak
        return LoadResponse(
            peak=_rounded(peak),
            offset=_rounded(offset) * (offset > _NOTHING * peak),
            recovery=_rounded(last * self._network.sample_time) if recovers else None,
        )

    def error_over_no_control(self) -> float:
        """The controlled outputs' summed error under all loads, over that with no control, for a typical output."""
        if self.no_control is None or self.loop is None:
            return 0.0 if self.loop else np.inf
        return self._summed_error(self.loop) / self._summed_error(self.no_control)

    def share_that_stays(self, output: Signal) -> float:
        """Of a steady disturbance that is added to this output alone."""
        place = self.logged.index(output)
        return float(abs(self.loop.steady[place, len(self.inputs) + place])) if self.loop else 1.0


def _ranges(network: Network, part: LocalController) -> Array:
    """Of each input. One with no limits is taken to have a range for which a load is one unit."""
    low, high = network.subsystems[part.structure.name].limits(part.structure.inputs)
    return np.where(np.isfinite(high - low), high - low, 1 / _thresholds.LOAD)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
