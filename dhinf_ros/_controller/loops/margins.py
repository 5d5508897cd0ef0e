"""By how much the actuators' gain and dead time may be off, under a controller and under its detuned forms."""

from itertools import pairwise

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, diagonal, spans, spectral_radius
from dhinf_ros._controller.detuning import DELAYS, Caution, Detuning
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import interconnected, model_of_parts

_ANGLES = np.concatenate([np.geomspace(1e-4, 0.3, 56, endpoint=False), np.linspace(0.3, np.pi, 40)])
_GAINS = 2 ** np.arange(-3, 6.1, 0.25)
_SHARES = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
_INTEGRAL_POWERS = (0, 0.5, 1)  # of the share; an integrating plant needs the last to stay damped


class OpenedLoop:
    """The fitted loop of these `parts`, cut at the commands. Any other subsystem stays at rest.

    Theta's filters take the input that was applied, so Theta gives (Gy + b Gi) y + Gu u, where b is the share of
    its integrators. The command is u = a Theta, and the plant answers y = P u.
    """

    def __init__(self, parts: dict[str, LocalController]) -> None:
        owns = [part.structure for part in parts.values()]
        model = model_of_parts(parts)
        self._A = model.A
        self._B = model.B
        self._C = diagonal(*(own.C for own in owns)) @ model.C
        theta, order = interconnected(parts)
        self._Bu = np.zeros((order, model.B.shape[1]))
        self._is_integrator = np.zeros((order, 1), dtype=bool)
        places = zip(spans(part.order for part in parts.values()), spans(own.m for own in owns), strict=True)
        for own, (states, inputs) in zip(owns, places, strict=True):
            known = states.stop - own.known_size
            self._Bu[known : states.stop, inputs] = own.known.Bu
            self._is_integrator[known : known + len(own.integrators)] = True
        self._output = theta[order:]
        self._Ak, self._By = np.hsplit(theta[:order] - self._Bu @ self._output, [order])

        Ck, Dk = np.hsplit(self._output, [order])
        drives = np.hstack([self._By * ~self._is_integrator, self._By * self._is_integrator, self._Bu])
        Gy, Gi, self._Gu = np.split(_response(self._Ak, drives, Ck), [len(self._C), 2 * len(self._C)], axis=2)
        plant = _response(self._A, self._B, self._C)
        self._GyP = (Gy + Dk) @ plant
        self._GiP = Gi @ plant

    def is_stable(self, share: float, integral_share: float) -> bool:
        """On the fitted model."""
        on_state = diagonal(np.eye(len(self._Ak)), self._C)
        By = self._By * np.where(self._is_integrator, integral_share, 1)
        free = np.block([[self._Ak, By @ self._C], [np.zeros((len(self._A), len(self._Ak))), self._A]])
        closed = free + share * np.vstack([self._Bu, self._B]) @ self._output @ on_state
        return spectral_radius(closed) < 1

    def complementary(self, share: float, integral_share: float) -> Array:
        """The complementary sensitivity at the actuators, as (angles, inputs, inputs)."""
        around = share * (self._GyP + integral_share * self._GiP)
        return np.asarray(-np.linalg.solve(np.eye(around.shape[1]) - share * self._Gu - around, around))


def _response(A: Array, B: Array, C: Array) -> Array:
    """C (z I - A)^-1 B at the `_ANGLES`, as (angles, outputs, inputs)."""
    points = np.array_split(np.exp(1j * _ANGLES)[:, None, None], 1 + len(A) // 50)  # in parts, to bound the memory
    return np.concatenate([C @ np.linalg.solve(z * np.eye(len(A)) - A, B[None]) for z in points])


def caution_for(parts: dict[str, LocalController], delay_unit: int) -> Caution | None:
    """The levels that these parts share, down to the last that is stable and damped. None if the full one is not.

    Each level keeps as much integral action as leaves it as well damped as a tuned loop.
    """
    loop = OpenedLoop(parts)
    if not loop.is_stable(1, 1):
        return None
    full = loop.complementary(1, 1)
    levels = [Detuning(share=1, integral_share=1, stable_gains=stable_gains(full, delay_unit))]
    for share in _SHARES:
        options = {}
        for power in _INTEGRAL_POWERS:
            options[share**power] = loop.complementary(share, share**power)
            if _peak_sensitivity(options[share**power]) < _thresholds.DAMPED:
                break
        peaks = {one: _peak_sensitivity(T) for one, T in options.items()}
        usable = (one for one in sorted(peaks, key=peaks.__getitem__) if peaks[one] < _thresholds.RINGING)
        integral_share = next((one for one in usable if loop.is_stable(share, one)), None)
        if integral_share is None:
            break
        gains = stable_gains(options[integral_share], delay_unit)
        levels.append(Detuning(share=share, integral_share=integral_share, stable_gains=gains))
    return Caution(delay_unit=delay_unit, levels=tuple(levels))


def _peak_sensitivity(T: Array) -> float:
    """With each loop broken alone, which needs no common unit for the inputs."""
    return float(np.abs(1 - np.einsum("fii->fi", T)).max())


def stable_gains(T: Array, delay_unit: int) -> tuple[tuple[float, float], ...]:
    """As `Detuning.stable_gains`, for a change in all actuators alike, and for one in any single actuator.

    A stable loop stays so under the gain g and the delay d if det(I + (g z^-d - 1) T) does not wind around zero.

    Args:
        T: The stable loop's complementary sensitivity, as (angles, inputs, inputs).
        delay_unit: In samples.
    """
    turns = np.exp(-1j * np.outer(np.multiply(DELAYS, delay_unit), _ANGLES))
    changes = (_GAINS[:, None, None] * turns - 1).astype(np.complex64)  # the winding needs few digits

    def winding(locus: Array) -> Array:
        curve = 1 + changes * locus.astype(np.complex64)
        return np.asarray(np.angle(curve[..., 1:] * curve[..., :-1].conj()).sum(axis=-1))

    windings = [winding(one) for one in np.einsum("fii->if", T)]
    if len(windings) > 1:
        windings.append(np.sum([winding(one) for one in _loci(T)], axis=0))
    is_stable = np.abs(windings).max(axis=0) < np.pi / 2
    return tuple(_first_run(column) for column in is_stable.T)


def _loci(T: Array) -> Array:
    """The eigenvalues as curves (inputs, angles). Their product may turn too fast for the grid, where each does not."""
    from scipy.optimize import linear_sum_assignment

    values = np.linalg.eigvals(T)
    for before, after in pairwise(values):
        after[:] = after[linear_sum_assignment(np.abs(before[:, None] - after))[1]]
    return values.T


def _first_run(is_stable: Array) -> tuple[float, float]:
    """The ends of the first stretch of `_GAINS` that is stable."""
    if not is_stable.any():
        return 0.0, 0.0
    first = int(is_stable.argmax())
    last = first + int(np.append(is_stable[first:], False).argmin()) - 1
    return float(f"{_GAINS[first]:.3g}"), float(f"{_GAINS[last]:.3g}")
