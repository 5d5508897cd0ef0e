"""Finding the gain of least cost, and the response time at which its commands are calm enough."""

from collections.abc import Collection, Mapping

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, symmetric
from dhinf_ros._design.tuning.cost import Cost, Terms
from dhinf_ros._design.tuning.patch import Patch
from dhinf_ros._design.tuning.slopes import Slopes

_STEPS = 60
_SETTLED, _ROUGHLY = 1e-3, 5e-3  # the fall in the cost below which a search ends
_STABLE = 1 - 1e-5
_BEYOND_PROOF = 1.1  # the gain around the sets; better scales win back less than this
# A search whose gain around the sets is beyond a proof gives up unless so many steps cut it to this share.
_PATIENCE, _HEADWAY = 8, 0.9
_DIAL_ROUNDS = 8
_SLOWEST = 500.0  # samples
_STEEPNESS = 2.9  # jitter falls with about this power of the response time
# The price of all jitter, as a share of the errors:
_DEAR = 0.6  # above it, less jitter costs more error than it saves movement
_CHEAP = 0.02  # below it, more jitter would gain nothing


class NoGain(Exception):
    """None was found that is stable on all of the sets, and that each subsystem can compute from its messages."""


def shaped(patch: Patch) -> Array:
    """K (inputs, states) for the sketches' response times. Raises `NoGain`."""
    cost = _cost(patch, _times(patch))
    return _descended(patch, cost, _first_gain(patch, cost), _SETTLED)[0]


def dialled(patch: Patch, dials: Collection[str]) -> dict[str, float]:
    """The response times in samples, in which those of the `dials` are moved until their jitter is about its cap.

    It stops short where less jitter would cost far more error, as for an unstable plant, or more would gain nothing.
    Raises `NoGain`.
    """
    times = _times(patch)
    K = _first_gain(patch, _cost(patch, times))
    for _ in range(_DIAL_ROUNDS):
        K, terms = _descended(patch, _cost(patch, times), K, _ROUGHLY)
        before = dict(times)
        for name, inputs in patch.u.items():
            if name in dials and len(jitter := terms.jitter[inputs]):
                share = terms.effort[inputs].mean() * patch.m + 1e-12
                factor = (jitter.max() / _thresholds.JITTER + 1e-12) ** (1 / _STEEPNESS)
                factor = np.clip(factor, min(np.sqrt(_CHEAP / share), 1), max(np.sqrt(_DEAR / share), 1))
                quickest = patch.sketches[name].quickest.item()
                times[name] = max(float(min(times[name] * np.clip(factor, 0.4, 2.5), _SLOWEST)), quickest)
        if max(abs(np.log(times[name] / before[name])) for name in times) < 0.04:
            break
    return times


def _times(patch: Patch) -> dict[str, float]:
    return {name: sketch.time.item() for name, sketch in patch.sketches.items()}


def _cost(patch: Patch, times: Mapping[str, float]) -> Cost:
    return Cost(
        patch, np.repeat([times[name] for name in patch.u], [span.stop - span.start for span in patch.u.values()])
    )


def _entries(patch: Patch) -> tuple[Array, Array]:
    """Which entries of K are free, and what the others must be: zero with no edge, or as they were if kept."""
    free, fixed = np.zeros((patch.m, patch.size), dtype=bool), np.zeros((patch.m, patch.size))
    for name, sketch in patch.sketches.items():
        if sketch.gain.size:
            fixed[patch.u[name]] = sketch.gain @ patch.heard_by(name)[:, : patch.size]
        else:
            free[patch.u[name]] = patch.heard_by(name)[:, : patch.size].any(axis=0)
    return free, fixed


def _is_stable(patch: Patch, K: Array) -> bool:
    return bool(np.isfinite(K).all() and np.abs(np.linalg.eigvals(patch.A + patch.B @ K)).max() < _STABLE)


def _first_gain(patch: Patch, cost: Cost) -> Array:
    """The linear-quadratic one for z. Entries that are not free are pulled to their values, ever harder."""
    from scipy.linalg import solve_discrete_are

    A, B, size = patch.A, patch.B, patch.size
    z = patch.stacked("z")[:, : size + patch.m]
    form = symmetric(z.T @ z)
    form += 1e-8 * form.diagonal().max() * np.eye(len(form))
    try:
        P = solve_discrete_are(A, B, form[:size, :size], form[size:, size:], s=form[:size, size:])
    except (np.linalg.LinAlgError, ValueError):
        raise NoGain from None
    K = -np.linalg.solve(form[size:, size:] + B.T @ P @ B, B.T @ P @ A + form[size:, :size])
    free, fixed = _entries(patch)
    for pull in np.geomspace(1e-2, 1e6, 17):
        if _is_stable(patch, allowed := np.where(free, K, fixed)):
            return allowed
        if not _is_stable(patch, K):
            break
        cost.terms(K, slopes := Slopes(np.ones(K.shape, dtype=bool)))
        damped = _damped(slopes, 1.0)
        springs = pull * damped.diagonal() * ~free.ravel()
        step = np.linalg.solve(damped + np.diag(springs), slopes.gradient + springs * (K - fixed).ravel())
        trials = (K - step.reshape(K.shape) / 2**halved for halved in range(8))
        K = next((trial for trial in trials if _is_stable(patch, trial)), K)
    raise NoGain


def _damped(slopes: Slopes, damping: float) -> Array:
    diagonal = slopes.curvature.diagonal()
    ridge = np.diag(1e-6 * diagonal + 1e-14 * diagonal.max(initial=0) + 1e-300)
    return (1 + 0.3 * damping) * (slopes.curvature + ridge) + 10 * damping * slopes.trust


def _descended(patch: Patch, cost: Cost, K: Array, settled: float) -> tuple[Array, Terms]:
    """By Levenberg and Marquardt's method, through stable loops only."""
    free, _ = _entries(patch)
    damping, small_steps = 1.0, 0
    doubts: list[float] = []
    for count in range(_STEPS):
        if count % 4 == 0:
            cost.balance(K)
        terms = cost.terms(K, slopes := Slopes(free))
        doubts.append(terms.doubt)
        if count >= _PATIENCE and terms.doubt > max(_BEYOND_PROOF, _HEADWAY * doubts[count - _PATIENCE]):
            raise NoGain
        while damping < 1e4:
            step = np.linalg.solve(_damped(slopes, damping), slopes.gradient)
            trial = K.copy()
            trial[free] -= step
            if _is_stable(patch, trial) and (after := cost.terms(trial)).value < terms.value:
                break
            damping *= 4
        else:
            break
        gained, foreseen = terms.value - after.value, slopes.gradient @ step / 2
        if not 0.3 * foreseen < gained < 0.7 * foreseen:
            damping = max(damping * (0.3 if gained > 0.5 * foreseen else 2), 1e-3)
        K, terms = trial, after
        small_steps = small_steps + 1 if gained < settled else 0
        if small_steps > 1:
            break
    if terms.doubt > _BEYOND_PROOF:
        raise NoGain
    return K, terms
