"""What the state feedback u = K s costs on a subnetwork, and the derivatives of that cost in K.

    cost = log(load errors + noise errors + price of jitter) + penalties

The penalties are on an uneven use of the inputs, on ringing, on slow poles, on the peak sensitivity, and on the gains
around a shift of the commands and around the uncertainties. Beside a logarithm, a penalty's weight is the per cent of
error that one per cent of it is worth. A *point* is one of the `ANGLES` on one of two models, which count alike: the
fitted one, and then the richer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import MEAN_SIZE, Array, balancing, spans, spectral_radius, tr
from dhinf_ros._controller.spare_inputs import priced_alike
from dhinf_ros._design.tuning.derivatives import Derivatives
from dhinf_ros._design.tuning.subnetwork import Subnetwork, band_mean
from dhinf_ros._design.tuning.subsystem_model import ANGLES


@dataclass(frozen=True)
class CostWeights:
    """Loads are in spreads of the log's inputs, which show what the user takes for a moderate move."""

    output_load: float = 0.5
    input_load: float = 0.5 / 3  # less, as further sensors may see it coming, and an unknown load gives no such warning
    noise_samples: float = 300  # for each input's load
    tail: float = 6  # response times; octaves that are slower count ever less
    offset: float = 10  # response times for which an error counts that no integrator removes
    slow: float = 20  # response times, at which a load on an output is as large as the inputs' effect
    jitter: float = 0.03  # so that a loop answers in about its response time
    sharing: float = 0.5
    ringing: float = 0.01
    slow_poles: float = 0.3
    sensitivity: float = 3.0  # above the 1 to 1.5 that passing the cap gains, so it is passed only where it must be
    room: float = 6.0
    robust_gain: float = 6.0


WEIGHTS = CostWeights()
_OCTAVES = 3.0  # the weighted spectrum of a decay sums to about this times the square of its summed error
_POWER = 20  # of the norm that stands in for a peak; the peak then ends about a tenth below its cap
_NEAR = 0.65  # of a cap; at that power, less adds nothing
_FITTED = len(ANGLES)
_WIDTHS = np.gradient(ANGLES)
_Z = np.tile(np.exp(1j * ANGLES), 2)[:, None, None]


class Evaluation(NamedTuple):
    """The cost's `value`, and what it comes from.

    Attributes:
        jitter: (m,) Each command's mean move in a sample, over its range. `price` is its cost as a share of the errors.
        robust_gain: The peak gain around the uncertainties, if that is near 1 or more. A proof needs less than 1.
    """

    value: float
    jitter: Array
    price: Array
    robust_gain: float


class _Transfers(NamedTuple):
    """To (x, u) from the innovation, from an addition to u, and from a load on the inputs: (points, n + m, n or m)."""

    of_w: Array
    of_u: Array
    of_load: Array


class Cost:
    """The response `times` (m,), in samples, set how dear each input's jitter is.

    The gain from a load on the inputs to their moves is held below 1 / `rooms` (m,). Below 1, the loop is stable with
    commands that act a sample earlier or later.
    """

    def __init__(self, subnet: Subnetwork, times: Array, rooms: Array) -> None:
        self._subnet = subnet
        self._rooms = rooms[:, None]
        self._load_to_w = -subnet.innovations[..., subnet.n :].reshape(-1, subnet.n, subnet.m)
        self._input_scale = _effects(subnet, times)[:, None]
        self._set_loads(float(np.exp(np.log(times).mean())))

        self._noise = np.diag(subnet.noise) * _on_both(_WIDTHS / np.pi)
        sensed = np.linalg.norm(subnet.Cx * subnet.noise) / np.sqrt(len(subnet.Cx))
        moved = self._input_scale[:, 0] * times
        self._prices = WEIGHTS.jitter * WEIGHTS.input_load * subnet.u_spread * moved * (moved / sensed) ** 2

        self._Rs = [R[subnet.logged] for R, _ in subnet.blocks]
        Hs = [H[:, : subnet.size + subnet.m] @ subnet.from_signals for _, H in subnet.blocks]
        self._grams = np.array([tr(H.conj()) @ H for H in Hs])
        self._set_scales(np.ones(len(Hs)))

    def _set_loads(self, time: float) -> None:
        """The w of each step load, (points, n, loads), and the weights that take its spectrum to its summed error.

        Each slow octave weighs the same, as that scales like a size times a duration. A load on an output has half the
        lag of the inputs' effect, as it may enter anywhere on their way.
        """
        subnet = self._subnet
        n = subnet.n
        effect = np.linalg.norm(subnet.open_loop * subnet.u_spread, axis=2)
        sizes = WEIGHTS.output_load * np.sqrt(effect * np.maximum(effect, band_mean(WEIGHTS.slow * time, effect)))
        on_outputs = (subnet.innovations[..., :n] * sizes[:, None]).reshape(-1, n, n)
        on_inputs = WEIGHTS.input_load * subnet.u_spread * self._load_to_w
        self._loads = np.concatenate([on_inputs, on_outputs[..., subnet.Cx.any(axis=0)]], axis=-1)
        is_held = ~np.delete(subnet.Cx, subnet.integrated, axis=1).any(axis=1)
        step = 1 / np.abs(_Z - np.where(is_held, 1, 1 - 1 / (WEIGHTS.offset * time))[:, None])
        self._after_step = _on_both(_WIDTHS / (ANGLES + 1 / (WEIGHTS.tail * time)) / _OCTAVES) * step * subnet.Cx

    def _set_scales(self, scales: Array) -> None:
        """Join the uncertainties into one, with R = [R_k / d_k ...] and H* H = sum_k d_k^2 H_k* H_k."""
        self._scales = scales
        gram = np.tensordot(scales**2, self._grams, axes=1)
        gram += (1e-12 * np.einsum("fii->f", gram).real[:, None, None] + 1e-300) * np.eye(gram.shape[-1])
        self._H = tr(np.linalg.cholesky(gram).conj())
        self._R = np.hstack([R / scale for R, scale in zip(self._Rs, scales, strict=True)])

    def balance(self, K: Array) -> None:
        """Choose the scales d_k that about minimise the gain around the uncertainties, as in a D-K iteration."""
        signals = self._closed(K).of_w[:_FITTED] @ np.hstack(self._Rs)
        squares = np.einsum("fsd,bfsd->bfd", signals.conj(), self._grams @ signals).real
        by_block = np.stack([squares[..., span].sum(-1) for span in spans(R.shape[1] for R in self._Rs)], -1)
        self._set_scales(balancing(by_block, self._scales))

    def at(self, K: Array, derivatives: Derivatives | None = None) -> Evaluation:
        """The cost. Its peaks are those of S = I + T_u,load and of H T_w R, where T are the loop's transfer matrices.

        Args:
            K: (m, states) A gain that makes the loop stable.
            derivatives: Those of each term are added to them, if they are given.
        """
        loop = self._closed(K)
        n = self._subnet.n
        scale = self._input_scale
        value, jitter, price = self._errors(loop, derivatives)
        value += self._sharing(loop, derivatives) + self._ringing(loop, derivatives) + self._slow_poles(K, derivatives)

        cap = _thresholds.PEAK_SENSITIVITY
        loads = loop.of_load / scale.T
        S = np.eye(len(scale)) + scale * loads[:, n:]
        penalty, _ = self._peak(S / cap, scale * loop.of_u[:, n:] / cap, loads, WEIGHTS.sensitivity, derivatives)
        value += penalty

        if self._rooms.any():
            moved = self._rooms * scale * np.abs(_Z - 1)
            # An unstable plant cannot get far below 1, so a lower cap also weighs more against the other terms.
            weight = WEIGHTS.room * max(self._rooms.max(), 1)
            value += self._peak(moved * loads[:, n:], moved * loop.of_u[:, n:], loads, weight, derivatives)[0]

        of_d = loop.of_w[:_FITTED] @ self._R
        H = self._H / _thresholds.PROVABLE
        penalty, peak = self._peak(H @ of_d, H @ loop.of_u[:_FITTED], of_d, WEIGHTS.robust_gain, derivatives)
        return Evaluation(value + penalty, jitter, price, peak * _thresholds.PROVABLE)

    def _closed(self, K: Array) -> _Transfers:
        """Solve the model's equations, D (x, u) = w, together with the controller's, u - K s = an addition."""
        subnet = self._subnet
        controller = np.eye(subnet.m, subnet.n + subnet.m, subnet.n) - K @ subnet.from_signals[:, : subnet.size]
        equations = np.concatenate([subnet.innovations, np.array([controller, controller])], axis=-2)
        of_w, of_u = np.split(np.linalg.inv(equations.reshape(-1, *equations.shape[-2:])), [subnet.n], axis=-1)
        return _Transfers(of_w, of_u, of_w @ self._load_to_w)

    def _states(self, signals: Array, points: Array | None = None) -> Array:
        """s for the `signals` (points, n + m, columns) at these `points`, by default the first so many."""
        angles = (np.arange(len(signals)) if points is None else points) % _FITTED
        return np.asarray(self._subnet.from_signals[angles, : self._subnet.size] @ signals)

    def _errors(self, loop: _Transfers, derivatives: Derivatives | None) -> tuple[float, Array, Array]:
        """log(sum_loads |error| + samples |noise error| + sum_i price_i |move of u_i|^2), the jitter, its price."""
        n = self._subnet.n
        Cx = self._subnet.Cx
        loaded = loop.of_w @ self._loads
        errors = self._after_step @ loaded[:, :n]
        of_loads = np.linalg.norm(errors, axis=(0, 1)) + 1e-150
        noisy = loop.of_w @ self._noise
        # What no sample before could foresee is the sensor's noise, or else beyond any controller.
        avoidable = Cx @ (noisy[:, :n] - self._noise / _Z)
        of_noise = np.linalg.norm(avoidable) + 1e-150
        samples = MEAN_SIZE * WEIGHTS.noise_samples * self._subnet.m
        difference = np.abs(_Z - 1)
        moves = difference * noisy[:, n:]
        squared_moves = np.sum(np.abs(moves) ** 2, axis=(0, 2))
        error = of_loads.sum() + samples * of_noise
        total = error + self._prices @ squared_moves
        if derivatives:
            on_loads = np.sqrt(1 / (2 * total * of_loads))
            on_noise = np.sqrt(samples / (2 * total * of_noise))
            on_moves = np.sqrt(self._prices / total)[:, None]
            left = self._after_step @ loop.of_u[:, :n]
            derivatives.add_squares(left, errors * on_loads, self._states(loaded * on_loads))
            left = np.hstack([on_noise * Cx @ loop.of_u[:, :n], on_moves * difference * loop.of_u[:, n:]])
            derivatives.add_squares(left, np.hstack([on_noise * avoidable, on_moves * moves]), self._states(noisy))
        jitter = MEAN_SIZE * np.sqrt(squared_moves) / self._subnet.ranges
        return float(np.log(total)), jitter, self._prices * squared_moves / error

    def _sharing(self, loop: _Transfers, derivatives: Derivatives | None) -> float:
        """log(1 + |steady u / range|^2). Where the inputs have a choice at rest, they are to take the least."""
        subnet = self._subnet
        if not 0 < len(subnet.integrated) < subnet.m:
            return 0.0
        rest = np.array([0, _FITTED])
        steady = loop.of_load[rest] * subnet.ranges
        commands = steady[:, subnet.n :] / subnet.ranges[:, None]
        size = np.sum(np.abs(commands) ** 2) + 1
        if derivatives:
            weight = np.sqrt(WEIGHTS.sharing / size)
            left = weight * loop.of_u[rest, subnet.n :] / subnet.ranges[:, None]
            derivatives.add_squares(left, weight * commands, self._states(steady, rest))
        return float(WEIGHTS.sharing * np.log(size))

    def _ringing(self, loop: _Transfers, derivatives: Derivatives | None) -> float:
        """The mean of |T_u,u|^2. A mode that is hidden from the loads still rings when a limit cuts into a command."""
        scale = self._input_scale
        unit = scale.T * np.sqrt(_FITTED * len(scale))
        cut = loop.of_u[:_FITTED] / unit
        commands = scale * cut[:, self._subnet.n :]
        if derivatives:
            left = scale * loop.of_u[:_FITTED, self._subnet.n :]
            states = self._states(cut)
            derivatives.add_squares(WEIGHTS.ringing**0.5 * left, WEIGHTS.ringing**0.5 * commands, states)
            # A small first term keeps the sensitivity near, and a small second one keeps the loop stable.
            loaded = self._states(loop.of_load[:_FITTED] / unit)
            derivatives.trust += derivatives.squares(left, np.concatenate([states, loaded], axis=-1))
            derivatives.trust += derivatives.squares(np.broadcast_to(np.diag(scale[:, 0]), left.shape), states)
        return float(WEIGHTS.ringing * np.sum(np.abs(commands) ** 2))

    def _slow_poles(self, K: Array, derivatives: Derivatives | None) -> float:
        """sum log(least angle / (1 - |pole|))^2, over poles so slow that no other term keeps them from the edge."""
        closed = self._subnet.A + self._subnet.B @ K
        if spectral_radius(closed) < 1 - ANGLES[0]:
            return 0.0
        poles, modes = np.linalg.eig(closed)
        slow = np.abs(poles) > 1 - ANGLES[0]
        decays = np.maximum(1 - np.abs(poles[slow]), 1e-12)
        excess = WEIGHTS.slow_poles**0.5 * np.log(ANGLES[0] / decays)
        if derivatives:
            turned = (poles[slow].conj() / np.abs(poles[slow]) / decays)[:, None]
            moved = WEIGHTS.slow_poles**0.5 * turned * (np.linalg.pinv(modes)[slow] @ self._subnet.B)
            derivatives.add_real_squares(excess, (moved[:, :, None] * modes.T[slow, None]).real)
        return float(excess @ excess)

    def _peak(
        self, matrix: Array, left: Array, signals: Array, weight: float, derivatives: Derivatives | None
    ) -> tuple[float, float]:
        """weight log(1 + sum sigma^p) / p over the singular values of the stack `matrix`, and the largest.

        A change dK moves `matrix` by `left` (points, rows, m) times dK times the states of `signals`.
        """
        points = np.flatnonzero(np.linalg.norm(matrix, axis=(1, 2)) > _NEAR)
        # Only large singular values count, and the small Gram matrix gives those exactly enough.
        squares, vectors = np.linalg.eigh(tr(matrix[points].conj()) @ matrix[points])
        sigmas = np.sqrt(np.maximum(squares, 0))
        point, place = np.nonzero(sigmas > _NEAR)
        powers = _POWER * np.log(sigmas[point, place])
        softened = np.logaddexp.reduce(powers, initial=0)
        if derivatives and len(point):
            at = points[point]
            directions = vectors[point, :, place, None]
            images = (matrix[at] @ directions)[..., 0].conj()
            before = np.einsum("ko,kom->km", images, left[at]) / squares[point, place, None]
            after = self._states(signals[at] @ directions, at)[..., 0]
            gradients = (before[:, :, None] * after[:, None]).real
            derivatives.add_soft_maximum(gradients, np.exp(powers - softened), weight, _POWER)
        return float(weight * softened / _POWER), float(sigmas.max(initial=0))


def _effects(subnet: Subnetwork, times: Array) -> Array:
    """(m,) How far each input moves the weighted outputs within its response time. None counts as free."""
    effects = band_mean(times, np.linalg.norm(subnet.Cx @ subnet.open_loop, axis=1))
    weights = np.linalg.norm(subnet.Cx, axis=0)
    for name, inputs in subnet.u.items():
        effects[inputs] = priced_alike(effects[inputs], subnet.ranges, weights, inputs, subnet.x[name])
    return np.asarray(np.maximum(effects, 1e-3 * (effects * subnet.u_spread).max() / subnet.u_spread))


def _on_both(weights: Array) -> Array:
    """Factors for the two models' points, so that summed squares are the mean of their sums with these `weights`."""
    return np.sqrt(np.tile(weights, 2)[:, None, None] / 2)
