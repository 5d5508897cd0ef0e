"""What a log says about one subsystem, before any LMI is solved."""

from dataclasses import dataclass, field

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import NoCertificate, listing
from dhinf_ros._logs.transitions import Log, transitions
from dhinf_ros._network.graph import nearest
from dhinf_ros._network.model import Network
from dhinf_ros._uncertainty.fitting import fit_subsystem
from dhinf_ros._uncertainty.regression import Regression, regression
from dhinf_ros._uncertainty.whiteness import whiteness

_NEARLY_DEPENDENT = 0.02
_WORTH_TELLING = 0.2  # share of the residual's power
_SUSPECTS = 100


@dataclass
class Diagnosis:
    """`blocker` is why the subsystem has no consistency set; `findings` are worth a look but block nothing."""

    transitions: str
    blocker: str = ""
    smallest_bounds: dict[str, float] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)


def diagnose(network: Network, log: Log, name: str) -> Diagnosis:
    data = transitions(network, log, name)
    found = Diagnosis(data.summary())
    try:
        fit_subsystem(network, name, data)
    except NoCertificate as error:
        found.blocker = str(error).removeprefix(f"{name}: ")
    try:
        problem = regression(network, data, network.subsystems[name].offset)
    except NoCertificate:
        return found
    found.smallest_bounds = {model: problem.smallest_bound(model) for model in ("energy", "per_sample")}
    found.findings = _weak_directions(problem)
    if np.any(np.abs(problem.residuals).max(axis=1) > problem.floor):
        if not (test := whiteness(problem.residuals, problem.rows)).white:
            found.findings.append(f"the residuals are not white (lag-1 autocorrelation {test.lag_one:+.2f})")
        found.findings += _missing_neighbours(network, log, name, problem) + _shifted_input(network, log, name, problem)
    return found


def _weak_directions(problem: Regression) -> list[str]:
    _, values, directions = np.linalg.svd(
        np.linalg.qr((problem.Z / np.linalg.norm(problem.Z, axis=1)[:, None]).T, mode="r")
    )
    findings = []
    for value, direction in zip(values, directions, strict=True):
        if value < _NEARLY_DEPENDENT:
            involved = [label for label, share in zip(problem.labels, direction, strict=True) if abs(share) > 0.15]
            findings.append(
                f"{listing(involved)} nearly move together: only {100 * value:.2g}% of their motion is independent"
            )
    return findings[-3:]


def _missing_neighbours(network: Network, log: Log, name: str, problem: Regression) -> list[str]:
    """F tests of other subsystems' states and inputs against each state's residual."""
    from scipy.special import fdtrc

    basis, residuals, own = problem.plain.F @ problem.Z, problem.residuals, network.structures[name]
    power = np.maximum(np.sum(residuals**2, axis=1), 1e-300)
    others = [other for other in nearest(network.graph, [name], _SUSPECTS) if other != name]
    suspects = []
    for other in others:
        theirs = network.structures[other]
        for kind, signals in (("states", () if other in own.neighbors else theirs.states), ("inputs", theirs.inputs)):
            extra = _beyond(basis, log.of([(other, signal) for signal in signals])[:, problem.rows])
            freedom = problem.count - len(basis) - len(extra)
            if len(extra) and freedom > 2:
                share = min(float(np.max(np.sum((residuals @ extra.T) ** 2, axis=1) / power)), 1 - 1e-15)
                chance = fdtrc(len(extra), freedom, share / (1 - share) * freedom / len(extra))
                if share > _WORTH_TELLING and chance * 2 * len(others) * own.n * len(network.names) < 0.01:
                    suspects.append((share, other, kind))
    advice = {
        "states": "which is not a neighbour; consider adding it to `neighbors`",
        "inputs": "but a model has only its own inputs",
    }
    return [
        f"{100 * share:.0f}% of the residual is explained by the {kind} of {other}, {advice[kind]}"
        for share, other, kind in sorted(suspects, reverse=True)[:2]
    ]


def _beyond(basis: Array, signals: Array) -> Array:
    """Orthonormal rows for what the signals add to an orthonormal basis. Unknown values add nothing."""
    known = np.isfinite(signals)
    signals = np.where(
        known,
        signals,
        np.where(known, signals, 0).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1),
    )
    signals = signals / np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
    _, values, rows = np.linalg.svd(signals - signals @ basis.T @ basis, full_matrices=False)
    return rows[values > 1e-8]


def _shifted_input(network: Network, log: Log, name: str, problem: Regression) -> list[str]:
    own = network.subsystems[name]
    advice = {
        1: "it acts one sample late: set `input_delay: 1`, or shift the column",
        0: "it acts at once: remove `input_delay`",
        -1: "each row holds the input of the row before; shift the column up, unless feedback explains it",
    }
    findings = []
    for delay in advice.keys() - {own.structure.input_delay}:
        try:
            shifted = regression(network, transitions(network, log, name, delay), own.offset)
        except NoCertificate:
            continue
        powers = [
            (np.diag(fit.plain.squares) + fit.floor**2) / max(fit.count - len(fit.Z), 1) for fit in (shifted, problem)
        ]
        if (ratio := float(np.min(powers[0] / powers[1]))) < 1 - max(_WORTH_TELLING, 4 / problem.count**0.5):
            findings.append(
                f"the input looks shifted by a sample (the residual falls by {100 * (1 - ratio**0.5):.0f}%): "
                f"{advice[delay]}"
            )
    return findings
