"""Small random networks whose premises hold, with every feature of a design and units from 1e-6 to 1e6."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import dhinf_ros as dh
from dhinf_ros._arrays import Array

METHODS = ("static", "dynamic", "elimination")
NOISE_MODELS = ("energy", "per_sample", "quadratic", "estimate")
SAMPLE_TIME = 0.5
_DECADES = 6
_SAMPLES = 120
WIDER = 100_000
"""From this seed on, the draw also has shaped gains, followers and spoiled logs. Tests name some earlier seeds."""

Term = tuple[str, str, int]
"""A subsystem, "x" for its logged states, "h" for its hidden ones or "u" for its acting inputs, and a lag."""
Model = dict[str, dict[Term, Array]]
"""Each subsystem's next state is w plus the sum of its matrices times their terms."""


@dataclass(frozen=True)
class Drawn:
    """`network` is the content of a network file, and `model` is the true plant.

    `hidden` gives the next hidden states as `model` gives the logged ones, but with no w.
    """

    seed: int
    method: str
    network: dict[str, Any]
    model: Model
    log: dh.Log
    hidden: Model = field(default_factory=dict)


def drawn(seed: int) -> Drawn:
    """Any twelve seeds in a row pair each method with each noise model. All else is random."""
    rng = np.random.default_rng(seed)
    method, noise_model = METHODS[seed % 3], NOISE_MODELS[seed % 4]
    network = _network(rng, method)
    subsystems = network["subsystems"]
    if seed >= WIDER and method == "static":
        _shape_or_follow(rng, network)
    model = _model(rng, subsystems)
    level = 10 ** rng.uniform(-4, -1.3)
    noise = {name: level * _noise(rng, len(own["states"]), noise_model) for name, own in subsystems.items()}
    signals = _experiment(rng, subsystems, model, noise)
    if seed >= WIDER and noise_model == "estimate" and rng.random() < 0.5:
        _spoil(rng, list(signals.values()))

    units: dict[tuple[str, str], Array] = {}
    z_unit, weighs_units = _units(rng, 1).item(), rng.random() < 0.7
    for name, own in subsystems.items():
        # A bound on the length of w is of use only if its entries have one unit.
        one_unit = noise_model in ("energy", "per_sample")
        units[name, "x"] = _units(rng, 1 if one_unit else len(own["states"])) * np.ones(len(own["states"]))
        if "follows" in own:  # an offset is kept in one unit
            units[name, "x"] *= units[own["follows"], "x"][0] / units[name, "x"][0]
        units[name, "u"] = _units(rng, len(own["inputs"]))
        for kind, key in (("x", "states"), ("u", "inputs")):
            for signal, unit in zip(own[key], units[name, kind], strict=True):
                own["weights"][signal] *= z_unit / unit if weighs_units else 1.0
        if "integral" in own:
            own["integral"]["x0"] *= own["weights"]["x0"]
        if "sensor_weight" in own:
            own["sensor_weight"] *= units[name, "x"][0] / units[name, "x"].min()
        own["noise"] = _noise_keys(noise_model, units[name, "x"][:, None] * noise[name])
    scaled = {
        name: {term: units[name, "x"][:, None] * matrix / units[term[:2]] for term, matrix in terms.items()}
        for name, terms in model.items()
    }
    x, u = ({name: units[name, kind] * signals[name, kind].T for name in subsystems} for kind in "xu")
    log = replace(dh.log_from_arrays(network, x=x, u=u), recorded=True)  # a loop with no room still makes its claim
    return Drawn(seed, method, network, scaled, log)


def _units(rng: np.random.Generator, count: int) -> Array:
    return 10 ** rng.uniform(-_DECADES, _DECADES, count)


def _network(rng: np.random.Generator, method: str) -> dict[str, Any]:
    """In units of one, and with no noise keys yet."""
    remembers = rng.random() < 0.12
    names = [f"n{index}" for index in rng.permutation(rng.integers(1, 4 if remembers else 5))]
    edges = [{a, b} for index, a in enumerate(names) for b in names[:index] if rng.random() < 0.55]
    network: dict[str, Any] = {"sample_time": SAMPLE_TIME, "subsystems": {}}
    if method == "static" and rng.random() < 0.3:
        network["objective"] = "h2"
    if method != "elimination" and rng.random() < 0.2:
        network["margin"] = rng.uniform(0.05, 0.4)
    if method != "elimination" and rng.random() < 0.15:
        network["link_loss"] = "any"
    for name in names:
        states = [f"x{index}" for index in range(1 if remembers else rng.integers(1, 3))]
        inputs = [f"u{index}" for index in range(rng.integers(1, len(states) + 1))]
        own = network["subsystems"][name] = {"states": states, "inputs": inputs}
        own["neighbors"] = [other for other in names if {name, other} in edges]
        own["weights"] = dict.fromkeys(states, 1.0) | dict.fromkeys(inputs, rng.uniform(0.1, 1))
        own |= _options(rng, method, remembers)
    return network


def _shape_or_follow(rng: np.random.Generator, network: dict[str, Any]) -> None:
    subsystems = network["subsystems"]
    if "objective" in network:
        return
    if "link_loss" not in network and rng.random() < 0.4:
        for own in subsystems.values():
            own |= {"gains": "shaped", "response_time": float(rng.uniform(1.5, 5))}
    for ahead, own in zip(subsystems, list(subsystems.values())[1:], strict=False):
        if rng.random() < 0.25:
            own |= {"follows": ahead, "integral": {"x0": 0.5}, "controlled": ["x0"]}
            subsystems[ahead]["controlled"] = ["x0"]


def _spoil(rng: np.random.Generator, signals: list[Array]) -> None:
    """A few spikes, or a burst, in one logged state or input."""
    chosen = signals[rng.integers(len(signals))]
    row, first = chosen[rng.integers(len(chosen))], rng.integers(5, _SAMPLES - 5)
    places = first + np.arange(3) if rng.random() < 0.3 else rng.integers(_SAMPLES, size=rng.integers(1, 4))
    row[places] += row.std() * 10 ** rng.uniform(0, 3) * rng.choice([-1, 1], len(places))


def _options(rng: np.random.Generator, method: str, remembers: bool) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if remembers:
        options["memory"] = int(rng.integers(1, 3)) if method == "static" else 1
    elif method != "static" and rng.random() < 0.5:
        options |= {"measured": ["x0"], "sensor_weight": float(rng.choice([0, 0.2]))}
    if rng.random() < 0.15 or (remembers and method != "static"):  # only the static design hears a present input
        options["input_delay"] = 1
    if rng.random() < 0.15:
        options["integral"] = {"x0": 0.5}
    if rng.random() < 0.15:
        options["filters"] = {str(rng.choice(["x0", "u0"])): {str(rng.choice(["low_pass", "high_pass"])): 0.2}}
    return options


def _model(rng: np.random.Generator, subsystems: dict[str, Any]) -> Model:
    model: Model = {}
    for name, own in subsystems.items():
        n, m, lags = len(own["states"]), len(own["inputs"]), own.get("memory", 0)
        A, B = rng.standard_normal((n, n)), rng.standard_normal((n, m))
        radius = rng.uniform(0.3, 0.6 if lags else 1.0)
        terms = {(name, "x", 0): A * radius / np.abs(np.linalg.eigvals(A)).max(), (name, "u", 0): B + 0.5 * np.sign(B)}
        for lag in range(1, lags + 1):
            terms[name, "x", lag] = rng.uniform(-0.2, 0.2, (n, n))
            terms[name, "u", lag] = rng.uniform(-0.3, 0.3, (n, m))
        for other in own["neighbors"]:
            terms[other, "x", 0] = 0.05 * rng.standard_normal((n, len(subsystems[other]["states"])))
        model[name] = terms
    return model


def _noise(rng: np.random.Generator, size: int, noise_model: str) -> Array:
    """Under a hard bound every sample is as long as the bound allows, which puts the truth near the set's boundary."""
    noise = rng.standard_normal((size, _SAMPLES))
    return noise if noise_model == "estimate" else noise / np.linalg.norm(noise, axis=0)


def _noise_keys(noise_model: str, noise: Array) -> dict[str, Any]:
    if noise_model == "estimate":
        return {"model": noise_model}
    if noise_model == "quadratic":
        return {"model": noise_model, "Rw": (1.01 * noise @ noise.T).tolist()}
    return {"model": noise_model, "bound": 1.01 * float(np.linalg.norm(noise, axis=0).max())}


def _experiment(
    rng: np.random.Generator, subsystems: dict[str, Any], model: Model, noise: dict[str, Array]
) -> dict[tuple[str, str], Array]:
    """The states and the commands of a run from rest under white commands."""
    signals = {}
    for name, own in subsystems.items():
        signals[name, "x"] = np.zeros((len(own["states"]), _SAMPLES + 1))
        signals[name, "u"] = rng.uniform(-1, 1, (len(own["inputs"]), _SAMPLES + 1))
    for now in range(_SAMPLES):
        for name, terms in model.items():
            following = noise[name][:, now].copy()
            for (owner, kind, lag), matrix in terms.items():
                then = now - lag - (subsystems[owner].get("input_delay", 0) if kind == "u" else 0)
                if then >= 0:
                    following += matrix @ signals[owner, kind][:, then]
            signals[name, "x"][:, now + 1] = following
    return signals
