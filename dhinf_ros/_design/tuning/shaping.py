"""Finding the gain of least cost, and the response time at which its commands are calm enough."""

from collections.abc import Collection, Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, spectral_radius, symmetric
from dhinf_ros._design.tuning.cost import Cost, Evaluation
from dhinf_ros._design.tuning.derivatives import Derivatives
from dhinf_ros._design.tuning.subnetwork import Subnetwork

_STEPS = 60
_SETTLED = 1e-3  # the fall in the cost below which a descent ends
_ROUGHLY = 5e-3  # the same, while the response times still move
_STABLE = 1 - 1e-5
_BEYOND_PROOF = 1.1  # the gain around the sets; better scales win back less than this
_PATIENCE = 8  # steps, within which a gain that is beyond a proof must fall
_HEADWAY = 0.9  # to this share
_ROUNDS = 8
_SLOWEST = 500.0  # samples
_STEEPNESS = 2.9  # jitter falls with about this power of the response time
# The price of all jitter, as a share of the errors:
_DEAR = 0.6  # above it, less jitter costs more error than it saves movement
_CHEAP = 0.02  # below it, more jitter would gain nothing


class NoGain(Exception):
    """None was found that is stable on all of the sets, and that each subsystem can compute from its messages."""


def shaped(subnet: Subnetwork, rooms: Mapping[str, float]) -> Array:
    """K (inputs, states) for the models' response times, and each subsystem's `rooms` as in `Cost`. Raises `NoGain`."""
    cost = _cost(subnet, _times(subnet), rooms)
    return _descended(subnet, cost, _first_gain(subnet, cost), _SETTLED)[0]


def response_times(subnet: Subnetwork, chosen: Collection[str]) -> dict[str, float]:
    """The response times in samples. Those of the `chosen` subsystems move until their jitter is about its cap.

    It stops short where less jitter would cost far more error, as for an unstable plant, or more would gain nothing.
    Raises `NoGain`.
    """
    return _timed(subnet, chosen, _first_gain(subnet, _cost(subnet, _times(subnet))))[1]


def reshaped(
    subnet: Subnetwork, chosen: Collection[str], rooms: Mapping[str, float], start: Array | None
) -> tuple[Array, dict[str, float]]:
    """The `response_times`, and the K that is `shaped` for them, from the `start` of a like plant if that is stable."""
    if start is None or not _is_stable(subnet, start):
        start = _first_gain(subnet, _cost(subnet, _times(subnet)))
    K, times = _timed(subnet, chosen, start, rooms)
    return _descended(subnet, _cost(subnet, times, rooms), K, _SETTLED)[0], times


def _timed(
    subnet: Subnetwork, chosen: Collection[str], K: Array, rooms: Mapping[str, float] | None = None
) -> tuple[Array, dict[str, float]]:
    times = _times(subnet)
    for _ in range(_ROUNDS):
        K, current = _descended(subnet, _cost(subnet, times, rooms), K, _ROUGHLY)
        before = dict(times)
        for name, inputs in subnet.u.items():
            if name in chosen and len(jitter := current.jitter[inputs]):
                share = current.price[inputs].mean() * subnet.m + 1e-12
                factor = (jitter.max() / _thresholds.JITTER + 1e-12) ** (1 / _STEEPNESS)
                factor = np.clip(factor, min(np.sqrt(_CHEAP / share), 1), max(np.sqrt(_DEAR / share), 1))
                quickest = subnet.models[name].quickest.item()
                times[name] = max(float(min(times[name] * np.clip(factor, 0.4, 2.5), _SLOWEST)), quickest)
        if max(abs(np.log(times[name] / before[name])) for name in times) < 0.04:
            break
    return K, times


def _times(subnet: Subnetwork) -> dict[str, float]:
    return {name: model.time.item() for name, model in subnet.models.items()}


def _cost(subnet: Subnetwork, times: Mapping[str, float], rooms: Mapping[str, float] | None = None) -> Cost:
    by_input = _by_input(subnet, times) * subnet.slowness
    return Cost(subnet, by_input, _by_input(subnet, rooms) if rooms else np.zeros(subnet.m))


def _by_input(subnet: Subnetwork, values: Mapping[str, float]) -> Array:
    return np.concatenate([np.full(len(own.ranges), values[name]) for name, own in subnet.models.items()])


def _entries(subnet: Subnetwork) -> tuple[Array, Array]:
    """Which entries of K are free, and what the others must be: zero with no edge, or as they were if kept."""
    fixed = np.zeros((subnet.m, subnet.size))
    free = np.zeros(fixed.shape, dtype=bool)
    for name, model in subnet.models.items():
        if model.gain.size:
            fixed[subnet.u[name]] = model.gain @ subnet.heard_by(name)[:, : subnet.size]
        else:
            free[subnet.u[name]] = subnet.heard_by(name)[:, : subnet.size].any(axis=0)
    return free, fixed


def _is_stable(subnet: Subnetwork, K: Array) -> bool:
    return bool(np.isfinite(K).all() and spectral_radius(subnet.A + subnet.B @ K) < _STABLE)


def _first_gain(subnet: Subnetwork, cost: Cost) -> Array:
    """The linear-quadratic one for z. Entries that are not free are pulled to their values, ever harder."""
    from scipy.linalg import solve_discrete_are

    z = subnet.z[:, : subnet.size + subnet.m]
    form = symmetric(z.T @ z)
    form += 1e-8 * form.diagonal().max() * np.eye(len(form))
    (Q, N), (_, R) = (np.hsplit(rows, [subnet.size]) for rows in np.vsplit(form, [subnet.size]))
    try:
        P = solve_discrete_are(subnet.A, subnet.B, Q, R, s=N)
    except (np.linalg.LinAlgError, ValueError):
        raise NoGain from None
    K = -np.linalg.solve(R + subnet.B.T @ P @ subnet.B, subnet.B.T @ P @ subnet.A + N.T)
    free, fixed = _entries(subnet)
    for pull in np.geomspace(1e-2, 1e6, 17):
        if _is_stable(subnet, allowed := np.where(free, K, fixed)):
            return allowed
        if not _is_stable(subnet, K):
            break
        cost.at(K, derivatives := Derivatives(np.ones(K.shape, dtype=bool)))
        damped = _damped(derivatives, 1.0)
        springs = pull * damped.diagonal() * ~free.ravel()
        step = np.linalg.solve(damped + np.diag(springs), derivatives.gradient + springs * (K - fixed).ravel())
        trials = (K - step.reshape(K.shape) / 2**halved for halved in range(8))
        K = next((trial for trial in trials if _is_stable(subnet, trial)), K)
    raise NoGain


def _damped(derivatives: Derivatives, damping: float) -> Array:
    diagonal = derivatives.hessian.diagonal()
    ridge = np.diag(1e-6 * diagonal + 1e-14 * diagonal.max(initial=0) + 1e-300)
    return (1 + 0.3 * damping) * (derivatives.hessian + ridge) + 10 * damping * derivatives.trust


def _descended(subnet: Subnetwork, cost: Cost, K: Array, settled: float) -> tuple[Array, Evaluation]:
    """From the stable K (m, states) by Levenberg and Marquardt's steps, until two in a row gain less than `settled`."""
    free, _ = _entries(subnet)
    damping = 1.0
    small_steps = 0
    robust_gains: list[float] = []
    for count in range(_STEPS):
        if count % 4 == 0:
            cost.balance(K)
        current = cost.at(K, derivatives := Derivatives(free))
        robust_gains.append(current.robust_gain)
        if count >= _PATIENCE and current.robust_gain > max(_BEYOND_PROOF, _HEADWAY * robust_gains[count - _PATIENCE]):
            raise NoGain
        while damping < 1e4:
            step = np.linalg.solve(_damped(derivatives, damping), derivatives.gradient)
            trial = K.copy()
            trial[free] -= step
            if _is_stable(subnet, trial) and (after := cost.at(trial)).value < current.value:
                break
            damping *= 4
        else:
            break
        gained = current.value - after.value
        foreseen = derivatives.gradient @ step / 2
        if not 0.3 * foreseen < gained < 0.7 * foreseen:
            damping = max(damping * (0.3 if gained > 0.5 * foreseen else 2), 1e-3)
        K = trial
        current = after
        small_steps = small_steps + 1 if gained < settled else 0
        if small_steps > 1:
            break
    if current.robust_gain > _BEYOND_PROOF:
        raise NoGain
    return K, current
