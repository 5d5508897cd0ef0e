"""What a gain u = K s costs on a patch.

The cost is the logarithm of the errors and the commands' jitter, plus some penalties. So a penalty's weight is the
per cent of error that one per cent of it is worth. A step's summed error is taken from its spectrum, with equal weight
for each slow octave, as that scales like a size times a duration. The fitted and the richer model count alike.
"""

from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import MEAN_SIZE, Array, spans, tr
from dhinf_ros._controller.spare_inputs import priced_alike
from dhinf_ros._design.tuning.patch import Patch
from dhinf_ros._design.tuning.sketch import ANGLES
from dhinf_ros._design.tuning.slopes import Slopes

# Loads, in spreads of the log's inputs, which show what the user takes for a moderate move.
_OUTPUT_LOAD = 0.5
_INPUT_LOAD = _OUTPUT_LOAD / 3  # less, as further sensors may see it coming, and an unknown load gives no such warning
_QUIET = 300  # samples of noise for each input's load
_OCTAVES = 3.0  # the weighted spectrum of a decay sums to about this times the square of its summed error
# In response times:
_TAIL = 6  # octaves that are slower than this count ever less
_OFFSET = 10  # for how long an error counts that no integrator removes
_SLOW = 20  # where a load on an output is as large as the inputs' effect

_EFFORT = 0.03  # scales the price of jitter, so that a loop answers in about its response time
_SHARING = 0.5
_RINGING = 0.01
_FOR_SENSITIVITY = 3.0  # above the 1 to 1.5 that passing the cap gains, so it is passed only where it must be
_FOR_PROOF = 6.0
_FOR_DECAY = 0.3
_LEAST_DECAY = ANGLES[0]
_POWER = 20  # of the norm that stands in for a peak; the peak then ends about a tenth below its cap
_NEAR = 0.65  # of a cap; at that power, less adds nothing

_FITTED = len(ANGLES)
_WIDTHS = np.gradient(ANGLES)
_POINTS = np.tile(np.exp(1j * ANGLES), 2)[:, None, None]
_CHANGE = np.abs(_POINTS - 1)


class Terms(NamedTuple):
    """The cost's `value`, and what it comes from.

    Attributes:
        jitter: Each command's mean move in a sample, over its range. `effort` is its price, as a share of the errors.
        doubt: The peak gain around the sets, if that is near 1 or more. A proof needs less than 1.
    """

    value: float
    jitter: Array
    effort: Array
    doubt: float


class _Loop(NamedTuple):
    """The signals for a unit innovation, for an addition to u, and for a load on the inputs, on both models."""

    of_w: Array
    of_u: Array
    of_load: Array


class Cost:
    """The response `times` (inputs,), in samples, set how dear each input's jitter is."""

    def __init__(self, patch: Patch, times: Array) -> None:
        self._patch = patch
        self._ranges = patch.joined("ranges")
        self._drive = -patch.innovations[..., patch.n :].reshape(-1, patch.n, patch.m)
        spread = patch.of_signals("spread")[patch.n :]
        reach = patch.around(times, np.linalg.norm(patch.watched @ patch.open_loop[..., patch.n :], axis=1))
        weights = np.linalg.norm(patch.watched, axis=0)
        for name, inputs in patch.u.items():
            reach[inputs] = priced_alike(reach[inputs], self._ranges, weights, inputs, patch.x[name])
        self._reach = np.maximum(reach, 1e-3 * (reach * spread).max() / spread)[:, None]
        self._take_loads(spread, float(np.exp(np.log(times).mean())))

        self._noise = np.diag(patch.noise) * _on_both(_WIDTHS / np.pi)
        sensed = np.linalg.norm(patch.watched * patch.noise) / np.sqrt(len(patch.watched))
        moved = self._reach[:, 0] * times
        self._prices = _EFFORT * _INPUT_LOAD * spread * moved * (moved / sensed) ** 2

        self._extents = [R[patch.logged] for R, _ in patch.blocks]
        doubted = [H[:, : patch.size + patch.m] @ patch.from_signals for _, H in patch.blocks]
        self._grams = np.array([tr(H.conj()) @ H for H in doubted])
        self._take_scales(np.ones(len(doubted)))

    def _take_loads(self, spread: Array, time: float) -> None:
        """A load on an output has half the lag of the inputs' effect, as it may enter anywhere on their way."""
        patch, watched = self._patch, self._patch.watched
        effect = np.linalg.norm(patch.open_loop[..., patch.n :] * spread, axis=2)
        sizes = _OUTPUT_LOAD * np.sqrt(effect * np.maximum(effect, patch.around(_SLOW * time, effect)))
        on_outputs = (patch.innovations[..., : patch.n] * sizes[:, None]).reshape(-1, patch.n, patch.n)
        self._loads = np.concatenate([_INPUT_LOAD * spread * self._drive, on_outputs[..., watched.any(axis=0)]], -1)
        is_held = ~np.delete(watched, patch.integrated, axis=1).any(axis=1)
        step = 1 / np.abs(_POINTS - np.where(is_held, 1, 1 - 1 / (_OFFSET * time))[:, None])
        self._after_step = _on_both(_WIDTHS / (ANGLES + 1 / (_TAIL * time)) / _OCTAVES) * step * watched

    def _take_scales(self, scales: Array) -> None:
        self._scales = scales
        gram = np.tensordot(scales**2, self._grams, axes=1)
        gram += (1e-12 * np.einsum("fii->f", gram).real[:, None, None] + 1e-300) * np.eye(gram.shape[-1])
        self._doubted = tr(np.linalg.cholesky(gram).conj())
        self._doubts = np.hstack([R / scale for R, scale in zip(self._extents, scales, strict=True)])

    def balance(self, K: Array) -> None:
        """Scale the uncertainties so that the gain around them is about the least for this K (Osborne's iteration)."""
        scales = self._scales
        if len(scales) == 1:
            return
        signals = self._closed(K).of_w[:_FITTED] @ np.hstack(self._extents)
        squares = np.einsum("fsd,bfsd->bfd", signals.conj(), self._grams @ signals).real
        sizes = np.stack([squares[..., span].sum(-1) for span in spans(R.shape[1] for R in self._extents)], -1)
        for _ in range(10):
            scaled = sizes * (scales[:, None, None] / scales) ** 2
            totals = scaled.sum(axis=(0, 2)) + 1e-300
            at_peaks = np.tensordot(scaled, (totals / totals.max()) ** 4, axes=(1, 0)) + 1e-9 * totals.max()
            scales = scales * (at_peaks.sum(axis=0) / at_peaks.sum(axis=1)) ** 0.2
        self._take_scales(scales)

    def terms(self, K: Array, slopes: Slopes | None = None) -> Terms:
        """For a K (inputs, states) that makes the loop stable. The cost's slopes are added to any `slopes`."""
        loop, n, reach = self._closed(K), self._patch.n, self._reach
        value, jitter, effort = self._errors(loop, slopes)
        value += self._sharing(loop, slopes) + self._ringing(loop, slopes) + self._lingering(K, slopes)

        loads = loop.of_load / reach.T
        sensitivity = np.eye(len(reach)) + reach * loads[:, n:]
        left = reach * loop.of_u[:, n:]
        value += self._peak(
            sensitivity / _thresholds.PEAK_SENSITIVITY,
            left / _thresholds.PEAK_SENSITIVITY,
            loads,
            _FOR_SENSITIVITY,
            slopes,
        )[0]

        uncertain, doubted = loop.of_w[:_FITTED] @ self._doubts, self._doubted / _thresholds.PROVABLE
        penalty, doubt = self._peak(doubted @ uncertain, doubted @ loop.of_u[:_FITTED], uncertain, _FOR_PROOF, slopes)
        return Terms(value + penalty, jitter, effort, doubt * _thresholds.PROVABLE)

    def _closed(self, K: Array) -> _Loop:
        patch = self._patch
        obeyed = np.eye(patch.m, patch.n + patch.m, patch.n) - K @ patch.from_signals[:, : patch.size]
        equations = np.concatenate([patch.innovations, np.array([obeyed, obeyed])], axis=-2)
        of_w, of_u = np.split(np.linalg.inv(equations.reshape(-1, *equations.shape[-2:])), [patch.n], axis=-1)
        return _Loop(of_w, of_u, of_w @ self._drive)

    def _states(self, signals: Array, points: Array | None = None) -> Array:
        """For signals at these `points`, by default the first so many."""
        angles = (np.arange(len(signals)) if points is None else points) % _FITTED
        return np.asarray(self._patch.from_signals[angles, : self._patch.size] @ signals)

    def _errors(self, loop: _Loop, slopes: Slopes | None) -> tuple[float, Array, Array]:
        """The logarithm of the errors from loads and noise and the price of the jitter; the jitter; and its price."""
        n, watched = self._patch.n, self._patch.watched
        loaded, noisy = loop.of_w @ self._loads, loop.of_w @ self._noise
        errors = self._after_step @ loaded[:, :n]
        of_loads = np.linalg.norm(errors, axis=(0, 1)) + 1e-150
        # What no sample before could foresee is the sensor's noise, or else beyond any controller.
        unrest = watched @ (noisy[:, :n] - self._noise / _POINTS)
        of_noise, samples = np.linalg.norm(unrest) + 1e-150, MEAN_SIZE * _QUIET * self._patch.m
        moves = _CHANGE * noisy[:, n:]
        squared_moves = np.sum(np.abs(moves) ** 2, axis=(0, 2))
        error = of_loads.sum() + samples * of_noise
        total = error + self._prices @ squared_moves
        if slopes:
            weights = np.sqrt(1 / (2 * total * of_loads))
            slopes.add_squares(self._after_step @ loop.of_u[:, :n], errors * weights, self._states(loaded * weights))
            quiet, calm = np.sqrt(samples / (2 * total * of_noise)), np.sqrt(self._prices / total)[:, None]
            left = np.hstack([quiet * watched @ loop.of_u[:, :n], calm * _CHANGE * loop.of_u[:, n:]])
            slopes.add_squares(left, np.hstack([quiet * unrest, calm * moves]), self._states(noisy))
        jitter = MEAN_SIZE * np.sqrt(squared_moves) / self._ranges
        return float(np.log(total)), jitter, self._prices * squared_moves / error

    def _sharing(self, loop: _Loop, slopes: Slopes | None) -> float:
        """Where the inputs have a choice at rest, they are to take the least of their ranges."""
        patch, ranges = self._patch, self._ranges[:, None]
        if not 0 < len(patch.integrated) < patch.m:
            return 0.0
        rest = np.array([0, _FITTED])
        steady = loop.of_load[rest] * self._ranges
        commands = steady[:, patch.n :] / ranges
        size = np.sum(np.abs(commands) ** 2) + 1
        if slopes:
            weight = np.sqrt(_SHARING / size)
            slopes.add_squares(
                weight * loop.of_u[rest, patch.n :] / ranges, weight * commands, self._states(steady, rest)
            )
        return float(_SHARING * np.log(size))

    def _ringing(self, loop: _Loop, slopes: Slopes | None) -> float:
        """A mode that the controller hides from the loads still rings when a limit cuts into a command."""
        n, reach = self._patch.n, self._reach
        unit = reach.T * np.sqrt(_FITTED * len(reach))
        cut, left = loop.of_u[:_FITTED] / unit, reach * loop.of_u[:_FITTED, n:]
        commands = reach * cut[:, n:]
        if slopes:
            states = self._states(cut)
            slopes.add_squares(_RINGING**0.5 * left, _RINGING**0.5 * commands, states)
            # A small first term keeps the sensitivity near, and a small second one keeps the loop stable.
            slopes.trust += slopes.squares(
                left, np.concatenate([states, self._states(loop.of_load[:_FITTED] / unit)], -1)
            )
            slopes.trust += slopes.squares(np.broadcast_to(np.diag(reach[:, 0]), left.shape), states)
        return float(_RINGING * np.sum(np.abs(commands) ** 2))

    def _lingering(self, K: Array, slopes: Slopes | None) -> float:
        """A pole that is slower than all frequencies is hidden from the other terms, and would drift to the edge."""
        closed = self._patch.A + self._patch.B @ K
        if np.abs(np.linalg.eigvals(closed)).max() < 1 - _LEAST_DECAY:
            return 0.0
        poles, modes = np.linalg.eig(closed)
        slow = np.abs(poles) > 1 - _LEAST_DECAY
        decays = np.maximum(1 - np.abs(poles[slow]), 1e-12)
        excess = _FOR_DECAY**0.5 * np.log(_LEAST_DECAY / decays)
        if slopes:
            turned = (poles[slow].conj() / np.abs(poles[slow]) / decays)[:, None]
            moved = _FOR_DECAY**0.5 * turned * (np.linalg.pinv(modes)[slow] @ self._patch.B)
            slopes.add_real_squares(excess, (moved[:, :, None] * modes.T[slow, None]).real)
        return float(excess @ excess)

    def _peak(
        self, matrix: Array, left: Array, signals: Array, weight: float, slopes: Slopes | None
    ) -> tuple[float, float]:
        """The penalty for singular values over 1, and the largest one.

        A change dK moves `matrix` by `left` dK times the states of `signals`.
        """
        points = np.flatnonzero(np.linalg.norm(matrix, axis=(1, 2)) > _NEAR)
        # Only large singular values count, and the small Gram matrix gives those exactly enough.
        squares, ins = np.linalg.eigh(tr(matrix[points].conj()) @ matrix[points])
        sizes = np.sqrt(np.maximum(squares, 0))
        point, place = np.nonzero(sizes > _NEAR)
        powers = _POWER * np.log(sizes[point, place])
        softened = np.logaddexp.reduce(powers, initial=0)
        if slopes and len(point):
            at, directions = points[point], ins[point, :, place, None]
            outs = (matrix[at] @ directions)[..., 0].conj()
            before = np.einsum("ko,kom->km", outs, left[at]) / squares[point, place, None]
            after = self._states(signals[at] @ directions, at)[..., 0]
            slopes.add_soft_maximum(
                (before[:, :, None] * after[:, None]).real, np.exp(powers - softened), weight, _POWER
            )
        return float(weight * softened / _POWER), float(sizes.max(initial=0))


def _on_both(weights: Array) -> Array:
    """Factors for the two models' points, so that summed squares are the mean of their sums with these `weights`."""
    return np.sqrt(np.tile(weights, 2)[:, None, None] / 2)
