"""Cross-validation: a structure is fitted to each half of a log, and predicts the other half."""

from dataclasses import dataclass, replace

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Transitions
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._identification.sets.premise import Premise
from dhinf_ros._identification.sets.regression import regression
from dhinf_ros._identification.statistics.regressors import Transients
from dhinf_ros._identification.structure.richer import tells
from dhinf_ros._network.model import Network

SLOW = 10  # horizons; an error that lasts so long is a load, which an integrator takes out
_SHORTEST = 2  # samples of a horizon; one step's error does not tell noise from misfit
_FEWEST_WINDOWS = 5  # in each half; a longer horizon would leave too few errors for a mean


@dataclass(frozen=True)
class Halves:
    """One subsystem's `data`, and its `models` M as fitted to the `first` half of them and to the second.

    The columns of each M are those of p, and then those of the exogenous signals. `first` is a mask on the transitions.
    """

    data: Transitions
    first: Array
    models: tuple[Array, Array]

    @property
    def centers(self) -> Array:
        """Both M, on p alone, as (2, states, entries of p)."""
        return np.array(self.models)[:, :, : len(self.data.Z)]

    def horizon(self, response: float) -> int:
        """So many samples, or as many as the log and its unbroken stretches allow."""
        most = min(np.median(self.data.age) + 1, self.data.count / (2 * _FEWEST_WINDOWS))
        return max(int(min(max(round(response), _SHORTEST), most)), 1)

    def errors_ahead(self, horizon: int) -> Array:
        """The error of a prediction over `horizon` samples by the fit that has not seen them, as (states, columns).

        It starts from the logged past, and then takes only the logged inputs, neighbours and exogenous signals.
        It is NaN where it would span a gap or the middle of the log.
        """
        data = self.data
        errors = np.full(data.following.shape, np.nan)
        for unseen, M in zip((~self.first, self.first), self.models, strict=True):
            half = _only(data, unseen)
            residuals = _residuals(half, M, SLOW * horizon)
            carried = np.zeros(residuals.shape)
            for lag, response in enumerate(own_response(data, M, horizon)):
                carried[:, lag:] += response @ residuals[:, : half.count - lag]
            errors[:, unseen] = np.where(np.minimum(half.age, np.arange(half.count)) >= horizon - 1, carried, np.nan)
        return errors

    def error_shares(self, horizon: int) -> Array:
        """For each state, the size of `errors_ahead` over that of its change in the same time, as (states,).

        Neither counts the sensor's noise, which is taken to be what the next error does not share.
        They are NaN if the log has no two such errors in a row.
        """
        data = self.data
        errors = self.errors_ahead(horizon)
        ends = np.flatnonzero(np.isfinite(errors[0, :-1] + errors[0, 1:]))
        if horizon < _SHORTEST or not len(ends):
            return np.full(len(errors), np.nan)
        changes = data.following[:, ends] - data.Z[: len(errors), ends - horizon + 1]
        lasting = np.abs(np.sum(errors[:, ends] * errors[:, ends + 1], axis=1))
        noise = np.sum(errors[:, ends] ** 2, axis=1) - lasting
        motion = np.maximum(np.sum(changes**2, axis=1) - noise, lasting)
        return np.asarray(np.sqrt(lasting / (motion + 1e-300)))


def halves_of(network: Network, data: Transitions, premise: Premise) -> Halves | None:
    """Fitted as the set of this `premise` was. None if a half is too short or too still for that."""
    first = np.arange(data.count) < data.count // 2
    halves = _only(data, first), _only(data, ~first)
    if not all(tells(half.Z, data.Z) for half in halves):
        return None
    try:
        earlier, later = (_best_fit(network, half, premise) for half in halves)
    except NoCertificate:
        return None
    return Halves(data, first, (earlier, later))


def _only(data: Transitions, kept: Array) -> Transitions:
    return replace(data, age=np.where(kept, data.age, -1)).settled(0)


def _best_fit(network: Network, data: Transitions, premise: Premise) -> Array:
    """A hard bound adds nothing to least squares here, and would take far longer."""
    own = network.subsystems[data.regressor.own.name]
    if not premise.statistical:
        return regression(network, data, own.offset).plain.M[:, : len(data.labels)]
    test = fit_subsystem(network, own.structure.name, data, widen=False, drift=premise.drift).noise_test
    assert test is not None
    return test.models.center[:, : len(data.labels)]


def _residuals(data: Transitions, M: Array, lasting: int) -> Array:
    """The one-step errors, less their mean over `lasting` samples and less what the filters' unknown start adds."""
    from scipy.ndimage import uniform_filter1d

    residuals = data.following - M @ np.vstack([data.Z, data.exogenous])
    residuals -= np.median(residuals, axis=1, keepdims=True)
    residuals = Transients(data.age, [member.memory.bank for member in data.regressor.members]).removed(residuals)
    return np.asarray(residuals - uniform_filter1d(residuals, lasting, mode="reflect"))


def own_response(data: Transitions, M: Array, samples: int) -> Array:
    """How an error in the subsystem's states lives on in its prediction, as (samples, states, states)."""
    regressor = data.regressor
    own = regressor.own
    bank = own.memory.bank
    identity = np.eye(own.n)
    on_memory = M[:, regressor.memory[own.name]][:, : own.n * bank.order]
    filters = np.kron(identity, bank.B[:, None]), np.kron(identity, bank.A)
    A = np.block([[M[:, regressor.x[own.name]], on_memory], [*filters]])
    states = [np.eye(len(A), own.n)]
    for _ in range(samples - 1):
        states.append(A @ states[-1])
    return np.array(states)[:, : own.n]
