"""What a log says about one subsystem, before any LMI is solved. `check`, `synthesize` and the nodes share it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array, rms, triangle
from dhinf_ros._data.neighborhood import NeighborhoodLog, neighborhood_log
from dhinf_ros._data.transitions import Log, centred, delayed, spare_columns, transitions
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._identification.screening.screen import Screened, nonlinearity_in, screened_alone
from dhinf_ros._identification.sets.regression import Regression, regression
from dhinf_ros._identification.statistics.lagged import LAGS, LinearRegression, lag_count, lagged, lagged_regression
from dhinf_ros._identification.statistics.regressors import slow_share
from dhinf_ros._identification.structure.inputs import dead_times
from dhinf_ros._identification.structure.refutation import leftover
from dhinf_ros._identification.survey import first_look
from dhinf_ros._network.model import Network

_ALL_DIAGNOSED = 12
_SUSPECTS = 100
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

    One that is `covered` needs no action, as `memory: auto` allows for it. A `dependent` one says that signals nearly
    move together.
    """

    text: str
    structural: bool = True
    covered: bool = False
    dependent: bool = False


def suspects(network: Network, named: Sequence[str]) -> list[str]:
    """The subsystems whose logs are worth a diagnosis: all of a small network, and else the first few named."""
    return network.names if len(network.names) <= _ALL_DIAGNOSED else list(named[:2])


def diagnose(network: Network, log: Log, name: str) -> Diagnosis:
    found = Diagnosis("", findings=[finding.text for finding in all_findings(network, log, name)])
    data = Screened(log)
    try:
        data = screened_alone(network, log, name)
        first_look(network, {name: data})
    except NoCertificate as error:
        found.blocker = str(error).split("\n")[-1].strip().removeprefix(f"{name}: ")
    used = transitions(network, data.log, name)
    found.transitions = used.summary()
    try:
        problem = regression(network, used, network.subsystems[name].offset)
    except NoCertificate:
        return found
    found.smallest_bounds = {model: problem.smallest_bound(model) for model in ("energy", "per_sample")}
    return found


def all_findings(network: Network, log: Log, name: str) -> list[Finding]:
    """For a log that gave no controller: what screening it finds, and then the `findings`."""
    try:
        data = screened_alone(network, log, name)
    except NoCertificate:
        return []  # that is the refusal itself
    screening = [Finding(text, structural=False) for text in data.findings] + list(map(Finding, data.caveats))
    return screening + findings(network, log, name, data)


def findings(network: Network, log: Log, name: str, screened: Screened, designed: bool = False) -> list[Finding]:
    """What the `screened` data still show. `log` may hold no more than the subsystem and its neighbours.

    Once a controller is `designed`, its premise tells of hidden states, and what it allows for needs no word.
    """
    own = network.subsystems[name]
    data = transitions(network, screened.log, name)
    try:
        problem = regression(network, data, own.offset)
    except NoCertificate:
        return []
    found = _weak_directions(problem)
    if np.all(np.abs(problem.residuals).max(axis=1) <= problem.floor):
        return found
    around = neighborhood_log(network, screened.log, name)
    remembers = own.order != 0 and own.structure.can_have_memory
    shifted = _shifted_input(network, screened.log, name, problem, designed)
    if not (shifted or designed) and (past := leftover(around, data)).refutes(len(network.names)):
        cure = "a memory allows for that" if remembers else _memory_cure(network, name)
        text = f"the residuals are not white, so the log lacks some states: {past}; {cure}"
        found.append(Finding(text, covered=remembers))
    if not own.noise.estimated and (curved := nonlinearity_in(network, screened.log, name)):
        found.append(Finding(str(curved)))
    found += shifted
    omitted = [one for one in _omitted(network, log, name) if not (designed and one.covered)]
    if not omitted:
        return found
    lags = min(lag_count(len(around.rows), len(around.signals)), around.reach + 1)
    if remembers and lags > 1:
        around = around.settled(lags - 1)
        rows = around.rows[-_ENOUGH:]
        fit = lagged_regression(around.values, rows, dict.fromkeys(range(len(around.signals)), range(lags)))
        residuals = fit.residuals(around.following[:, -_ENOUGH:])
    else:
        rows = problem.rows[-_ENOUGH:]
        fit = LinearRegression(problem.Z[:, -_ENOUGH:] / rms(problem.Z)[:, None])
        residuals = fit.residuals(problem.X[:, -_ENOUGH:])
    shares = {one: _explained(fit, residuals, one, rows, len(omitted) * len(network.names)) for one in omitted}
    for one in sorted(omitted, key=lambda one: -shares[one])[:2]:
        if shares[one] > _thresholds.WORTH_TELLING:
            found.append(Finding(f"{shares[one]:.0%} of the residual is explained by {one.cause}", covered=one.covered))
    return found


def _memory_cure(network: Network, name: str) -> str:
    own = network.subsystems[name]
    if not own.structure.can_have_memory:
        return (
            "list what the sensors give as `outputs`, with no `measured` or `sensor_weight`, so that a memory can run"
        )
    return "set `memory: auto`" if own.noise.estimated else "`noise: {model: estimate}` learns a memory for them"


def _weak_directions(problem: Regression) -> list[Finding]:
    _, values, directions = np.linalg.svd(triangle((problem.Z / np.linalg.norm(problem.Z, axis=1)[:, None]).T))
    found = []
    for value, direction in zip(values, directions, strict=True):
        if value < _thresholds.NEARLY_DEPENDENT:
            involved = [label for label, share in zip(problem.labels, direction, strict=True) if abs(share) > 0.15]
            text = f"{listing(involved)} nearly move together: only {100 * value:.2g}% of their motion is independent"
            found.append(Finding(text, structural=False, dependent=True))
    return found[-1:]


@dataclass(eq=False)
class _Omitted:
    """Signals (count, samples) that a subsystem's model lacks. A memory may have `covered` those that are `near`."""

    cause: str
    values: Array
    near: bool = False
    covered: bool = False


def _omitted(network: Network, log: Log, name: str) -> list[_Omitted]:
    """Other subsystems' states and inputs as far as the log holds them, and columns that the network leaves out."""
    own = network.structures[name]
    covers = network.subsystems[name].order != 0 and own.can_have_memory
    omitted = []
    for other in nearest(network.graph, [name], _SUSPECTS):
        theirs = network.structures[other]
        near = other in own.neighbors
        for kind, signals in (("states", () if near else theirs.states), ("inputs", theirs.inputs)):
            if other != name and signals and log.holds((other, signals[0])):
                cure = "which is not a neighbour; consider adding it to `neighbors`"
                if near:
                    cure = f"which act within a sample; {_memory_cure(network, name)}"
                values = log.of([(other, one) for one in signals])
                omitted.append(_Omitted(f"the {kind} of {other}, {cure}", values, near, near and covers))
    for heading, values in spare_columns(log).items():
        cure = "which the network file leaves out; consider adding it to a neighbour, or under `exogenous`"
        omitted.append(_Omitted(f"the column {heading!r}, {cure}", values[None]))
    return omitted


def _explained(fit: LinearRegression, residuals: Array, omitted: _Omitted, rows: Array, tests: int) -> float:
    """The share of the `residuals` at these `rows` that it explains, if that is significant among the `tests`."""
    signals, _ = centred(omitted.values[:, rows])
    signals /= np.maximum(rms(signals), 1e-300)[:, None]
    (share,), (chance,) = fit.f_test(residuals, signals[None])
    if chance * tests >= _thresholds.FINDING:
        return 0.0
    if omitted.near:
        return float(share)
    left = LinearRegression(fit.residuals(signals)).residuals(residuals)
    return float(max(share, slow_share(residuals - left, left).max()))


def _shifted_input(network: Network, log: Log, name: str, problem: Regression, designed: bool) -> list[Finding]:
    own = network.subsystems[name]
    inputs = [(name, signal) for signal in own.structure.inputs]
    stated = own.structure.input_delay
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

    @cache
    def ratio(delay: int) -> float:
        return float(np.min(power(delay) / present))

    clear = 1 - max(_thresholds.WORTH_TELLING, 5 / problem.count**0.5)
    sought = designed and own.seeks_dead_time
    if sought and not any(ratio(delay) < clear for delay in {-1, 0} - {stated}):
        return []
    delay = min((delay for delay in range(-1, stated + LAGS) if delay != stated), key=ratio)
    if not ratio(delay) < clear or (sought and delay > 0):
        return []
    if not _bears_out(neighborhood_log(network, log, name), name, delay, stated):
        return []
    cure = f"it acts {delay} sample(s) late: set `input_delay: {delay}`"
    if delay == 0:
        cure = "it acts at once: remove `input_delay`"
    if delay < 0:
        cure = "each row holds the input of the row before; shift the column up"
    covered = delay > 0 and own.seeks_dead_time
    if covered:
        cure = f"the design finds that by itself; it is as if you had set `input_delay: {delay}`, or a memory"
    text = f"the input looks shifted (the residual falls by {100 * (1 - ratio(delay) ** 0.5):.0f}%): {cure}"
    return [Finding(text, covered=covered)]


def _bears_out(around: NeighborhoodLog, name: str, delay: int, stated: int) -> bool:
    """Whether a model with many lags shows this timing too. With one lag, any other may stand in for a hidden state."""
    if delay < 0:
        return _acts_before_its_row(around, name)
    onset = dead_times(around, [name])[name]
    return onset is not None and (onset >= delay if delay > stated else onset <= delay)


def _acts_before_its_row(around: NeighborhoodLog, name: str) -> bool:
    """Whether the outputs follow the input of their own row, with no feedback in the log to make it seem so."""
    inputs = around.inputs_of(name)
    lags = range(lag_count(len(around.rows), len(around.signals)))
    around = around.settled(len(lags) - 1)
    states = [signal for signal, kind in enumerate(around.kinds) if kind == "state"]
    others = [signal for signal in range(len(around.signals)) if signal not in states]
    if not inputs or len(around.rows) <= 2 * len(lags) * len(around.signals):
        return False
    following = around.values[inputs][:, around.rows + 1]
    without_states = lagged_regression(around.values, around.rows, dict.fromkeys(others, lags))
    past_states = np.vstack(list(lagged(around.values[states], around.rows, lags)))
    _, (chance_of_no_feedback,) = without_states.f_test(following, past_states[None])
    whole = lagged_regression(around.values, around.rows, dict.fromkeys(states + others, lags))
    (share,), (chance,) = whole.f_test(around.following, following[None])
    return bool(chance < _thresholds.FINDING < chance_of_no_feedback and share > _thresholds.WORTH_TELLING)
