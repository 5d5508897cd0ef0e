"""Judging a controller on the richer model, with no central model: each test is a sum of the nodes' Hermitian forms.

At one frequency, let D0 s and D1 s be the w that the fitted and the richer model need for the signals s, among those
that obey the controller. The gain is below gamma if gamma^2 |D1 s|^2 - |z|^2 is positive. The fitted loop is proven
stable, and no pole crosses the unit circle on the way from Da to Db if the real part of (Da s)' (Db s) is positive.
A penalty stands in for obeying the controller, and a grid for all frequencies. So this is a test, and no proof.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from statistics import NormalDist

import numpy as np

from dhinf_ros._arrays import Array, gram
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._design.validation.loop_equations import Equations, LoopEquations
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._identification.sets.fitting import Fit
from dhinf_ros._identification.survey import Survey
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._network.model import Network
from dhinf_ros._solver.planning import Front, log_determinants, planned
from dhinf_ros._solver.problem import Effort

_ANGLES = np.concatenate([[0], np.geomspace(1e-4, 0.25, 56, endpoint=False), np.linspace(0.25, np.pi, 88)])
_EVERYWHERE = np.arange(len(_ANGLES))
_FINER = 17
# The steps overlap, so that no pole can cross unseen at the end of one. The last goes a little past the richer model.
_STEPS = ((0.0, 0.5), (0.3, 0.8), (0.6, 1.1))
_PENALTY = 3e4
_WIDEST_RATIO = 1e5  # of a penalty to gamma; its square must stay far from the rounding error
_PRECISION = 1.003
_HOPELESS = 1e4
_MOST_ENTRIES = 1 << 22  # of one front, over the frequencies that are tested together

_Form = Callable[[LoopEquations, Equations], Array]
_Way = Callable[[LoopEquations, Equations], tuple[Array, Array]]
"""Gives the D of a model on which the loop is stable, and that of the one to test."""


@dataclass
class Judge:
    """Tests one controller. Make one with `judge_of`.

    Attributes:
        together: How many frequencies are tested at once.
        penalty: The weight on disobeying the controller.
        deviations: How many standard deviations the noise's upper confidence limit is above its estimate.
    """

    site: Site
    loops: dict[str, LoopEquations]
    fronts: Mapping[str, Front]
    together: int
    claim: Claim
    penalty: float
    deviations: float

    def __post_init__(self) -> None:
        self._grid = self._equations(_ANGLES)

    def finds_stable(self) -> Steps[bool]:
        """On the richer model, and on each of its rivals."""
        (models,) = yield from self.site.maximum([max(len(loop.models) for loop in self.loops.values())])
        for model in range(max(int(models), 1)):
            if not (yield from self._stays_stable(partial(_to_richer, model), [dict.fromkeys(self.loops, 1.0)])):
                return False
        return True

    def finds_stable_when_late(
        self, lateness: Mapping[str, int], scalings: Sequence[Mapping[str, float]]
    ) -> Steps[bool]:
        """From the richer model, on which the loop must be stable, to one whose commands act so many samples later.

        Args:
            lateness: That of the hosted subsystems and their neighbours. It is negative for commands that act sooner.
            scalings: Positive weights for the hosted subsystems' forms. Any one of them may pass a frequency.
        """
        return self._stays_stable(partial(_to_late, lateness), scalings)

    def _stays_stable(self, way: _Way, scalings: Sequence[Mapping[str, float]]) -> Steps[bool]:
        def failing(points: Array, first: float, second: float) -> Steps[Array]:
            # The test is sufficient in any units. An output that travels far has a spread that would drown its errors.
            for by_noise, scaling in product((False, True), scalings):
                if len(points):
                    form = _aligned(way, first, second, scaling, by_noise)
                    points = points[np.isinf((yield from self._test(form, self._grid, points)))]
            return points

        # One step for the whole way passes at most frequencies, and implies the shorter ones there.
        doubtful = yield from failing(_EVERYWHERE, 0.0, _STEPS[-1][1])
        for first, second in _STEPS:
            if len((yield from failing(doubtful, first, second))):
                return False
        return True

    def gain(self, upper_limit: bool = False) -> Steps[float]:
        """From w to z, in the claim's norm. With `upper_limit`, for the most noise that the log cannot rule out."""
        gain, suspects = yield from self._peak(self._grid, len(_ANGLES), self.claim.gamma, upper_limit)
        if not np.isfinite(gain):
            return np.inf
        if self.claim.objective == "h2":
            return (yield from self._root_mean_square(gain, upper_limit))
        low, high = _ANGLES[np.clip(suspects[0] + np.array([-1, 1]), 0, len(_ANGLES) - 1)]
        finer = self._equations(np.linspace(low, high, _FINER))
        if np.isfinite((yield from self._test(self._below(gain, upper_limit), finer, np.arange(_FINER)))).all():
            return gain
        return (yield from self._peak(finer, _FINER, gain, upper_limit))[0]

    def _root_mean_square(self, peak: float, upper_limit: bool) -> Steps[float]:
        """The H2 norm. The log-determinant falls by the trace of T' T / gamma^2, as long as that is small."""
        gamma = 20 * peak
        free = yield from self._test(self._below(gamma, upper_limit, 0.0, peak), self._grid, _EVERYWHERE)
        weighted = yield from self._test(self._below(gamma, upper_limit, 1.0, peak), self._grid, _EVERYWHERE)
        hosted_noises = sum(len(loop.x_unit) for loop in self.loops.values())
        (noises,) = yield from self.site.agree(np.array([hosted_noises], dtype=float), np.add)
        # Where rounding hides a trace, it counts as the most that the peak allows.
        traces = np.full(len(_ANGLES), noises * peak**2)
        known = np.isfinite(free) & np.isfinite(weighted)
        traces[known] = np.minimum(traces[known], gamma**2 * np.abs(free[known] - weighted[known]))
        return float(np.sqrt(np.diff(_ANGLES) @ (traces[1:] + traces[:-1]) / (2 * np.pi)))

    def _equations(self, angles: Array) -> dict[str, Equations]:
        return {name: loop.at(np.exp(1j * angles), self.deviations) for name, loop in self.loops.items()}

    def _test(self, form: _Form, grid: Mapping[str, Equations], chosen: Array) -> Steps[Array]:
        results = []
        for start in range(0, len(chosen), self.together):
            some = chosen[start : start + self.together]
            forms = {
                name: form(self.loops[name], Equations(*(rows[some] for rows in whole))) for name, whole in grid.items()
            }
            results.append((yield from log_determinants(self.site, self.fronts, forms)))
        return np.concatenate(results)

    def _below(self, gamma: float, upper_limit: bool, z_weight: float = 1.0, peak: float | None = None) -> _Form:
        """`peak` is the gain that the penalty is to suit, if that is not `gamma`."""

        def form(loop: LoopEquations, rows: Equations) -> Array:
            w = rows.richer[:, 0] * np.minimum(gamma, self.penalty / loop.x_unit)[:, None]
            w = w / rows.noise_factor[:, None, None] if upper_limit else w
            # A row's penalty is lighter where its rounding error would drown w. That can only raise the gain.
            on_x = np.abs(rows.controller[:, :, loop.is_x]).max(axis=2, keepdims=True)
            penalty = 1 / np.maximum(1 / self.penalty, on_x / (_WIDEST_RATIO * (peak or gamma)))
            return gram(w) + gram(penalty * rows.controller) - z_weight * gram(rows.z)

        return form

    def _peak(
        self, grid: Mapping[str, Equations], count: int, start: float, upper_limit: bool
    ) -> Steps[tuple[float, Array]]:
        """By bisection, in which only the frequencies that exceeded the last lower bound are tested again."""
        low = 0.0
        high = np.inf
        gamma = start
        suspects = np.arange(count)
        while high > _PRECISION * low and start / _HOPELESS < gamma < start * _HOPELESS:
            exceeding = np.isinf((yield from self._test(self._below(gamma, upper_limit), grid, suspects)))
            if exceeding.any():
                low = gamma
                suspects = suspects[exceeding]
            else:
                high = gamma
            gamma = 1.5 * low if high == np.inf else max(np.sqrt(low * high), high / 1.5)
        return float(high), suspects


def judge_of(
    site: Site,
    network: Network,
    claim: Claim,
    parts: Mapping[str, LocalController],
    fits: Mapping[str, Fit],
    surveys: Mapping[str, Survey],
) -> Steps[Judge]:
    """A subsystem with no survey, or with a hard bound, is taken at the centre of its set."""
    structures = network.structures | {name: own for part in parts.values() for name, own in part.structures.items()}
    plants = yield from local_plants(site, structures, fits)
    richer = {
        name: [survey.richer.of_unknown_colour() if fits[name].coloured is not None else survey.richer, *survey.rivals]
        for name, survey in surveys.items()
        if survey.richer and network.subsystems[name].noise.estimated
    }
    confidence = max(own.noise.confidence for own in network.subsystems.values() if own.noise.estimated)
    loops = {plant.name: LoopEquations(parts[plant.name], claim, plant, richer.get(plant.name, [])) for plant in plants}
    fronts, separator, _ = yield from planned(site, {name: loop.declared for name, loop in loops.items()}, Effort(0, 0))
    (widest,) = yield from site.maximum([max(separator, *(front.size for front in fronts.values()))])
    deviations = NormalDist().inv_cdf(1 - (1 - confidence) / (2 * len(site.graph)))
    together = max(1, int(_MOST_ENTRIES // widest**2))
    return Judge(site, loops, fronts, together, claim, _PENALTY * plants[0].z_unit, deviations)


def _to_richer(model: int, _: LoopEquations, rows: Equations) -> tuple[Array, Array]:
    """A subsystem that has no `model` of that number takes its richer one, which is the first."""
    return rows.fitted, rows.richer[:, model if model < rows.richer.shape[1] else 0]


def _to_late(lateness: Mapping[str, int], loop: LoopEquations, rows: Equations) -> tuple[Array, Array]:
    """Only the plant sees the shift. The controller's filters go on taking the commands as they were given."""
    samples = sum(lateness[name] * is_input for name, is_input in loop.is_input_of.items())
    return rows.richer[:, 0], rows.richer[:, 0] * rows.points[:, None, None] ** -samples


def _aligned(way: _Way, first: float, second: float, scaling: Mapping[str, float], by_noise: bool) -> _Form:
    def form(loop: LoopEquations, rows: Equations) -> Array:
        start, goal = way(loop, rows)
        units = loop.noise_unit if by_noise else loop.x_unit
        before, after = ((start + t * (goal - start)) / units[:, None] for t in (first, second))
        aligned = before.conj().swapaxes(1, 2) @ after
        return scaling[loop.name] * (aligned + aligned.conj().swapaxes(1, 2) + gram(_PENALTY * rows.controller))

    return form
