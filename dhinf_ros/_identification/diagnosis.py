"""What a log says about one subsystem, before any LMI is solved. `check`, `synthesize` and the nodes share it."""

from dataclasses import dataclass, field, replace

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms
from dhinf_ros._data.neighborhood import neighborhood_log
from dhinf_ros._data.transitions import Log, centred, delayed, transitions
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.sets.regression import Regression, regression
from dhinf_ros._identification.statistics.regressors import beyond, explained
from dhinf_ros._identification.structure.refutation import leftover
from dhinf_ros._identification.survey import first_look
from dhinf_ros._network.model import Network

_SUSPECTS = 100
_LAGS = 6
_LATEST = 8  # samples by which an input is tried late
_ENOUGH = 20_000  # transitions


@dataclass
class Diagnosis:
    """`blocker` is why the subsystem has no consistency set; `findings` are worth a look but block nothing."""

    transitions: str
    blocker: str = ""
    smallest_bounds: dict[str, float] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Finding:
    """A `structural` one is about a residual that grows with the excitation, so more of that does not help.

    One that is `covered` needs no action, as `memory: auto` allows for it.
    """

    text: str
    structural: bool = True
    covered: bool = False


def diagnose(network: Network, log: Log, name: str) -> Diagnosis:
    data = transitions(network, log, name)
    found = Diagnosis(data.summary(), findings=[finding.text for finding in findings(network, log, name)])
    try:
        first_look(network, log, [name], point_from_log=True)
    except NoCertificate as error:
        found.blocker = str(error).split("\n")[-1].strip().removeprefix(f"{name}: ")
    try:
        problem = regression(network, data, network.subsystems[name].offset)
    except NoCertificate:
        return found
    found.smallest_bounds = {model: problem.smallest_bound(model) for model in ("energy", "per_sample")}
    return found


def findings_of(network: Network, log: Log, name: str) -> list[str]:
    """The findings that call for action, each with the subsystem's name."""
    return [f"{name}: {finding.text}" for finding in findings(network, log, name) if not finding.covered]


def findings(network: Network, log: Log, name: str) -> list[Finding]:
    """`log` may hold no more than the subsystem and its neighbours."""
    own, data = network.subsystems[name], transitions(network, log, name)
    try:
        problem = regression(network, data, own.offset)
    except NoCertificate:
        return []
    found = _weak_directions(problem)
    if np.all(np.abs(problem.residuals).max(axis=1) <= problem.floor):
        return found
    around = neighborhood_log(network, log, name)
    remembers = own.order != 0 and own.structure.can_have_memory
    shifted = _shifted_input(network, log, name, problem)
    if not shifted and (past := leftover(around, data)).refutes(len(network.names)):
        cure = "a memory allows for that" if remembers else _memory_cure(network, name)
        found.append(
            Finding(f"the residuals are not white, so the log lacks some states: {past}; {cure}", covered=remembers)
        )
    basis, rows, following = problem.Z, problem.rows, data.following
    if remembers and around.reach >= _LAGS and len(rows) > 3 * _LAGS * len(around.signals):
        around = around.settled(_LAGS - 1)
        rows, following = around.rows, around.following
        basis = np.vstack(
            [np.ones(len(rows)), *(around.lagged(signal, range(_LAGS)) for signal in range(len(around.signals)))]
        )
    residual = _Residual(basis[:, -_ENOUGH:], following[:, -_ENOUGH:] - _origin(problem, basis), rows[-_ENOUGH:])
    return (
        found + shifted + _missing_signals(network, log, name, residual) + _nonlinearity(network, log, name, residual)
    )


def _origin(problem: Regression, basis: Array) -> Array | float:
    return problem.origin[: len(problem.X), None] if basis is problem.Z else 0.0


def _memory_cure(network: Network, name: str) -> str:
    own = network.subsystems[name]
    if not own.structure.can_have_memory:
        return (
            "list what the sensors give as `outputs`, with no `measured` or `sensor_weight`, so that a memory can run"
        )
    return "set `memory: auto`" if own.noise.estimated else "`noise: {model: estimate}` learns a memory for them"


class _Residual:
    """What a linear fit leaves at some `rows` of the log."""

    def __init__(self, basis: Array, following: Array, rows: Array) -> None:
        self.rows, self._orthonormal = rows, np.linalg.qr(basis.T)[0]
        self._left = beyond(basis, following)

    def explained_by(self, signals: Array, tests: int) -> float:
        """The share that these rows explain, or zero unless it is large and, among so many tests, significant."""
        deviations = centred(signals)[0]
        deviations /= np.maximum(rms(deviations), 1e-300)[:, None]
        deviations -= deviations @ self._orthonormal @ self._orthonormal.T
        (share,), (chance,) = explained(self._left, deviations[None], len(self.rows) - self._orthonormal.shape[1])
        return float(share) if share > _thresholds.WORTH_TELLING and chance * tests < _thresholds.FINDING else 0.0


def _weak_directions(problem: Regression) -> list[Finding]:
    _, values, directions = np.linalg.svd(
        np.linalg.qr((problem.Z / np.linalg.norm(problem.Z, axis=1)[:, None]).T, mode="r")
    )
    found = []
    for value, direction in zip(values, directions, strict=True):
        if value < _thresholds.NEARLY_DEPENDENT:
            involved = [label for label, share in zip(problem.labels, direction, strict=True) if abs(share) > 0.15]
            text = f"{listing(involved)} nearly move together: only {100 * value:.2g}% of their motion is independent"
            found.append(Finding(text, structural=False))
    return found[-1:]


def _missing_signals(network: Network, log: Log, name: str, residual: _Residual) -> list[Finding]:
    """Other subsystems' states and inputs, as far as the log holds them."""
    own, suspects = network.structures[name], []
    others = [other for other in nearest(network.graph, [name], _SUSPECTS) if other != name]
    for other in others:
        theirs, near = network.structures[other], other in own.neighbors
        for kind, signals in (("states", () if near else theirs.states), ("inputs", theirs.inputs)):
            labels = [(other, signal) for signal in signals]
            if not labels or not log.holds(labels[0]):
                continue
            if share := residual.explained_by(log.of(labels)[:, residual.rows], 2 * len(others) * len(network.names)):
                cure = "which is not a neighbour; consider adding it to `neighbors`"
                if near:
                    cure = f"which act within a sample; {_memory_cure(network, name)}"
                suspects.append(
                    (share, f"{100 * share:.0f}% of the residual is explained by the {kind} of {other}, {cure}", near)
                )
    covers = network.subsystems[name].order != 0 and own.can_have_memory
    return [Finding(text, covered=near and covers) for _, text, near in sorted(suspects, reverse=True)[:2]]


def _nonlinearity(network: Network, log: Log, name: str, residual: _Residual) -> list[Finding]:
    own, shares = network.structures[name], {}
    for signal in own.states + own.inputs:
        (values,) = centred(log.of([(name, signal)])[:, residual.rows])[0]
        values /= max(np.abs(values).max(), 1e-300)
        shares[signal] = residual.explained_by(np.array([values**2, values**3]), (own.n + own.m) * len(network.names))
    signal = max(shares, key=shares.__getitem__)
    text = (
        f"{100 * shares[signal]:.0f}% of the residual is explained by the square and cube of {signal}, so the plant is "
        "not linear over this range; record with less excitation around the operating point"
    )
    return [Finding(text)] if shares[signal] else []


def _shifted_input(network: Network, log: Log, name: str, problem: Regression) -> list[Finding]:
    own = network.subsystems[name]
    inputs, stated = [(name, signal) for signal in own.structure.inputs], own.structure.input_delay
    if not inputs:
        return []

    def power(delay: int) -> Array:
        moved = log.of(log.signals)
        moved[[log.signals.index(signal) for signal in inputs]] = delayed(log.of(inputs), log.links, delay - stated)
        try:
            fit = regression(network, transitions(network, replace(log, values=moved), name), own.offset)
        except NoCertificate:
            return np.full(len(problem.X), np.inf)
        return (np.diag(fit.plain.squares) + fit.floor**2) / max(fit.count - len(fit.Z), 1)

    members = (name, *own.structure.neighbors)
    near = [signal for signal in log.signals if signal[0] in members]
    log = Log(near, log.of(near)[:, -_ENOUGH:], log.links[-(_ENOUGH - 1) :])
    present = power(stated)
    ratios = {delay: float(np.min(power(delay) / present)) for delay in range(-1, stated + _LATEST) if delay != stated}
    delay = min(ratios, key=ratios.__getitem__)
    if not ratios[delay] < 1 - max(_thresholds.WORTH_TELLING, 5 / problem.count**0.5):
        return []
    cure = f"it acts {delay} sample(s) late: set `input_delay: {delay}`, or shift the column"
    if delay <= 0:
        cure = "it acts at once: remove `input_delay`"
    if delay < 0:
        cure = "each row holds the input of the row before; shift the column up, unless feedback explains it"
    covered = delay > 0 and own.seeks_dead_time
    if covered:
        cure = f"the design finds that by itself; it is as if you had set `input_delay: {delay}`, or a memory"
    text = f"the input looks shifted (the residual falls by {100 * (1 - ratios[delay] ** 0.5):.0f}%): {cure}"
    return [Finding(text, covered=covered)]
