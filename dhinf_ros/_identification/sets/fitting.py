"""One subsystem's consistency set, under each noise model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms, triangle
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._errors import BadInput, NoCertificate
from dhinf_ros._identification.screening.record import Screening, rows_in_words
from dhinf_ros._identification.sets.consistency import ConsistencySet
from dhinf_ros._identification.sets.estimate import confidence_set, memory_set
from dhinf_ros._identification.sets.noise_test import NoiseTest
from dhinf_ros._identification.sets.premise import Basis, Premise, stated_basis
from dhinf_ros._identification.sets.regression import (
    Contradicted,
    Regression,
    bounded_set,
    leading_columns,
    least_squares,
    regression,
)
from dhinf_ros._identification.sets.sample_weights import smallest_peak, tightest_weights
from dhinf_ros._network.drift import Drift
from dhinf_ros._network.model import Network
from dhinf_ros._network.regressor import Regressor
from dhinf_ros._network.schema import Noise
from dhinf_ros._network.validation import matrix

_TRIMMINGS = 4
_NAMED_ROWS = 5


@dataclass(frozen=True)
class Fit:
    """What one subsystem learns from its log. `magnitudes` and `point` are of its states, then its inputs.

    `coloured` holds the residuals of the fit with coloured noise, where the set was widened for one.
    Its radius has the factor `widening` where samples were bridged.
    """

    models: ConsistencySet
    magnitudes: Array
    point: Array
    premise: Premise
    noise_test: NoiseTest | None = None
    coloured: Array | None = None
    widening: float = 1.0

    def narrowed(self, share: float) -> "Fit":
        """A statistical set with that share of its radius, and no confidence level. Any other stays as it is."""
        if share == 1 or not self.premise.statistical:
            return self
        premise = replace(self.premise.refuted_by("gamma covers only the models near the best fit"), narrowed=share)
        return replace(self, models=replace(self.models, R=share * self.models.R), premise=premise)

    def whole(self) -> "Fit":
        """With the set's radius as it was fitted. That suits the steady gains, which a bridge leaves as they were."""
        models = replace(self.models, R=self.models.R / (self.premise.narrowed * self.widening))
        return replace(self, models=models, widening=1.0, premise=replace(self.premise, narrowed=1.0))

    def covering(self, regressor: Regressor, screening: Screening | None) -> "Fit":
        """With a set that allows for what the `screening` has guessed.

        Only the true samples of a bridged output count as data, and each map may have its `error` in the slope.
        """
        if screening is None:
            return self
        shares = [one.share for one in screening.processing if one.subsystem == regressor.own.name]
        widening = min(shares, default=1) ** -0.5
        models = replace(self.models, R=widening * self.models.R)
        labels = regressor.signal_of_each_entry()
        errors = [
            np.linalg.solve(models.R, models.center) * curve.error * [label == (name, signal) for label in labels]
            for name, own in screening.maps.items()
            for signal, curve in own.items()
        ]
        if errors:  # they are independent of the fit's own errors, so the squares add up
            models = replace(models, H=triangle(np.vstack([models.H, *errors])))
        return replace(self, models=models, widening=widening)


def fit_subsystem(
    network: Network,
    name: str,
    data: Transitions,
    *,
    point_from_log: bool = True,
    widen: bool = True,
    share: float | None = None,
    drift: Drift = (),
) -> Fit:
    """One subsystem's set.

    Args:
        point_from_log: With an offset, the log's mean is the operating point where the file gives none.
        widen: If False, `estimate` keeps its white-noise set even where the residuals refute it.
        share: This set's part of the network's risk, by default an equal one.
        drift: The filters that take a moving load out, under `estimate`.
    """
    subsystem, regressor = network.subsystems[name], data.regressor
    structure, noise = subsystem.structure, subsystem.noise
    coloured = None
    try:
        basis = stated_basis(network, regressor, share)
        if noise.estimated and (regressor.filtered or drift):
            found = memory_set(network, data, basis.risk, drift)
            full, origin, level = found.models, found.origin, found.level
            premise = _filter_premise(noise.confidence, basis, drift)
        else:
            if regressor.filtered:
                data = data.settled(max(member.memory.bank.settling(1e-11) for member in regressor.members))
            problem = regression(network, data, subsystem.offset)
            origin = problem.origin
            if noise.estimated:
                full, premise = confidence_set(problem, basis, widen and noise.correlated != "ignore")
                level = np.linalg.cholesky(problem.plain.squares / problem.count + np.diag(problem.floor**2))
            else:
                full, premise = _bounded_models(network, problem, regressor, basis)
                level = np.diag(stated_level(network, regressor, full, problem.count) + problem.floor)
            if premise.warning and not premise.refuted:
                coloured = problem.X - (2 * full.center - problem.plain.M) @ problem.Z  # the centre lies halfway
    except (NoCertificate, BadInput) as error:
        raise type(error)(f"{name}: {error}") from None
    repeats = longest_repeat(data) if noise.estimated else None
    own = np.r_[regressor.x[name], regressor.u[name]]
    extent = np.column_stack([data.Z[own].min(axis=1), data.Z[own].max(axis=1)])
    stated, signals = subsystem.keys.operating_point, structure.states + structure.inputs
    fallback = origin[own] if point_from_log else subsystem.stated_point(signals)
    return Fit(
        models=leading_columns(full, regressor.size),
        magnitudes=rms(data.Z[own] - origin[own, None]),
        point=np.array([stated.get(signal, value) for signal, value in zip(signals, fallback, strict=True)]),
        premise=premise,
        noise_test=NoiseTest(
            noise.model,
            full,
            origin,
            level,
            data.count,
            repeats,
            load_allowance(network, regressor, full, level),
            extent,
        ),
        coloured=coloured,
    )


def _filter_premise(confidence: float, basis: Basis, drift: Drift) -> Premise:
    """Behind a wide notch the fit has other poles than the plant's noise has, so its w is not that noise."""
    load = " and a slow load, as in the log" if drift else ""
    assumption = f"a linear filter of the logged signals predicts each output up to white noise{load}"
    premise = Premise(f"{assumption}; gamma then holds with about {100 * confidence:g}% confidence", basis, drift=drift)
    if any(notch.radius < _thresholds.NARROW_NOTCH for notch in drift):
        return premise.refuted_by("a load moved too quickly in the log to be told from the noise; it was filtered out")
    return premise


def load_allowance(network: Network, regressor: Regressor, models: ConsistencySet, level: Array) -> float:
    """A load of any shape within its bound moves the prediction by at most the sum of the impulse response's sizes."""
    total = 0.0
    for member in regressor.members:
        bank = member.memory.bank
        for signal, load in network.subsystems[member.name].keys.expected_load.items():
            effect = np.linalg.solve(level, models.center[:, regressor.entries_of((member.name, signal))])
            response = np.hstack([effect[:, : bank.order] @ bank.free_responses(500), effect[:, bank.order :]])
            total += load * float(np.linalg.norm(response, axis=0).sum())
    return total


def longest_repeat(data: Transitions) -> Array:
    """For each state, the most samples in a row that had one value."""
    changes = data.following != data.Z[: len(data.following)]
    return np.array([np.diff(np.flatnonzero(np.concatenate(([True], row, [True])))).max() for row in changes])


def stated_level(network: Network, regressor: Regressor, models: ConsistencySet, count: int) -> float:
    """The one-step error, as an RMS value over `count` transitions, that a hard bound and the sensors' errors allow."""
    noise = network.subsystems[regressor.own.name].noise
    if noise.model == "quadratic":
        L, shift, T1 = _quadratic_weights(noise, regressor.own.n, count)
        reach = np.sqrt(np.linalg.eigvalsh(T1)[-1]) + np.linalg.norm(shift, 2)
        return float(reach / np.linalg.norm(L, -2) / np.sqrt(count))
    errors, sensed = _sensor_errors(network, regressor)
    sensing = errors[0] + np.linalg.norm(models.center[:, :sensed], 2) * np.linalg.norm(errors) if any(errors) else 0
    return float(noise.bound + sensing)


def _sensor_errors(network: Network, regressor: Regressor) -> tuple[list[float], int]:
    """That of each member, the subsystem's own first, and the number of leading regressors that they act on."""
    errors = [network.subsystems[member.name].noise.sensor_error for member in regressor.members]
    return errors, sum(member.n for member in regressor.members)


def _bounded_models(
    network: Network, problem: Regression, regressor: Regressor, basis: Basis
) -> tuple[ConsistencySet, Premise]:
    """The set over all regressors under a hard bound, and what it rests on."""
    noise = network.subsystems[regressor.own.name].noise
    errors, sensed = _sensor_errors(network, regressor)
    if any(errors) and regressor.filtered:
        raise BadInput("found a sensor_error and a memory among it and its neighbours, expected one of the two")
    if noise.model == "quadratic":
        if any(errors):
            raise BadInput(
                "a neighbour has a sensor_error, which a quadratic bound cannot take; use energy or per_sample"
            )
        return _quadratic_set(problem, noise), Premise("the logged noise meets the stated quadratic bound", basis)
    wording = (
        "every sample of the logged noise" if noise.model == "per_sample" else "the logged noise, as an RMS value,"
    )
    assumption = f"{wording} is at most {noise.bound:g}"
    if noise.sensor_error:
        assumption += f", and the sensor error at most {noise.sensor_error:g}"
    try:
        return _norm_bounded_set(problem, noise, errors, sensed), Premise(assumption, basis)
    except Contradicted:
        raise Contradicted(
            f"the log contradicts the {noise.model} bound {noise.bound:g}: no linear model of this subsystem leaves "
            f"less than {problem.smallest_bound(noise.model):.4g}; raise the bound, or see `dhinf check`. "
            f"It is broken most in {rows_in_words(_breaking(problem, noise), network.sample_time)}"
        ) from None


def _breaking(problem: Regression, noise: Noise) -> list[tuple[int, int]]:
    """The samples that the worst transitions end in. They are judged by a fit to the others, which they cannot bend."""
    trusted = np.ones(problem.count, dtype=bool)
    for _ in range(_TRIMMINGS):
        inverse = np.linalg.pinv(problem.Z[:, trusted])
        sizes = np.linalg.norm(problem.X - problem.X[:, trusted] @ inverse @ problem.Z, axis=0)
        leverage = np.zeros(problem.count)
        leverage[trusted] = np.einsum("ki,ik->k", inverse, problem.Z[:, trusted])
        unseen = sizes / np.maximum(1 - leverage, 1e-12)
        trusted = unseen <= np.quantile(unseen, 0.9)
    worst = np.argsort(-sizes)[: np.clip(np.sum(sizes > max(noise.bound, sizes.max() / 10)), 1, _NAMED_ROWS)]
    return [(row, row) for row in (problem.rows[worst] + 1).tolist()]


def _norm_bounded_set(problem: Regression, noise: Noise, errors: Sequence[float], sensed: int) -> ConsistencySet:
    own, passed_on = noise.bound + errors[0], float(np.linalg.norm(errors))
    through_model = passed_on and passed_on * float(np.linalg.norm(problem.plain.M[:, :sensed], 2))
    rounding = problem.count * len(problem.X) * np.diag(problem.floor**2)
    T1, T2 = problem.count * own**2 * (1 + 1e-9) * np.eye(len(problem.X)), None
    if passed_on:
        t = np.clip(through_model / own, 1e-6, 1e6) if own else 1e6
        T1, T2 = (1 + t) * T1, (1 + 1 / t) * problem.count * passed_on**2 * (np.arange(len(problem.Z)) < sensed)
    if noise.model == "energy" or own <= problem.floor.max():
        return bounded_set(problem.plain, T1 + rounding, T2)
    whitened = problem.plain.F @ problem.Z
    residuals = problem.residuals / (own + through_model + np.linalg.norm(problem.floor))
    # With one state the weights expose any contradiction. With more they test each direction apart.
    if len(residuals) > 1 and not passed_on and smallest_peak(whitened, residuals, rounds=30)[0] > 1:
        raise Contradicted
    tau = tightest_weights(whitened, residuals)
    used = np.flatnonzero(tau)
    weight = np.sqrt(tau[used])
    return bounded_set(
        least_squares(problem.Z[:, used] * weight, problem.X[:, used] * weight, problem.labels), T1 + rounding, T2
    )


def _quadratic_weights(noise: Noise, n: int, count: int) -> tuple[Array, Array, Array]:
    """Complete the square to (W - W0) L L' (W - W0)' <= T1. A scalar L stands for that multiple of I."""

    def weight(given: object, key: str, size: int) -> Array:
        found = matrix(given, f"noise.{key}", *((size, size) if isinstance(given, list) else (1, 1)))
        if not np.allclose(found, found.T, rtol=1e-9, atol=0):
            raise BadInput(f"noise.{key}: found a matrix that is not symmetric, expected a symmetric one")
        return found

    try:
        L = np.linalg.cholesky(-weight(noise.Qw, "Qw", count))
    except np.linalg.LinAlgError:
        raise BadInput("noise.Qw: found an eigenvalue of zero or more, expected a negative definite matrix") from None
    Rw = weight(noise.Rw, "Rw", n)
    Sw = np.zeros((count, n)) if noise.Sw is None else matrix(noise.Sw, "noise.Sw", count, n)
    shift = (Sw / L if L.size == 1 else np.linalg.solve(L, Sw)).T
    T1 = (Rw * np.eye(n) if Rw.size == 1 else Rw) + shift @ shift.T
    if np.linalg.eigvalsh(T1)[0] < 0:
        raise BadInput("noise.Rw: found a bound that no noise meets, expected Rw - Sw' Qw^-1 Sw >= 0")
    return L, shift, T1


def _quadratic_set(problem: Regression, noise: Noise) -> ConsistencySet:
    L, shift, T1 = _quadratic_weights(noise, *problem.X.shape)
    Z, X = (problem.Z * L, problem.X * L) if L.size == 1 else (problem.Z @ L, problem.X @ L)
    rounding = problem.count * len(X) * np.mean(np.sum(L**2, axis=0)) * np.diag(problem.floor**2)
    return bounded_set(least_squares(Z, X - shift, problem.labels), T1 * (1 + 1e-9) + rounding)
