"""From a network file or mapping to a `Network`, with the checks that span several keys."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import BadInput, within
from dhinf_ros._network.following import check_formations, edges_of_followers, leader_of
from dhinf_ros._network.model import Network, Structure, Subsystem, sides_of
from dhinf_ros._network.performance import performance_rows
from dhinf_ros._network.schema import NetworkKeys, SubsystemKeys
from dhinf_ros._network.validation import matrix, unknown, validated
from dhinf_ros._network.vehicles.keys import keys_of_vehicle, require_no_vehicles_keys
from dhinf_ros._network.yaml_file import load_yaml

MAX_REGRESSORS = 2000
NetworkLike = Network | Mapping[str, Any] | str | os.PathLike[str]


def load_network(source: NetworkLike) -> Network:
    """Read and check a network.

    Args:
        source: The path of a network file, a mapping with the same keys, or a `Network`, which is returned as it is.

    Raises:
        BadInput: A key is wrong. The message names it.

    Example:
        >>> keys = {"sample_time": 0.5, "subsystems": {"tank": {"outputs": ["level"], "inputs": ["pump"]}}}
        >>> dh.load_network(keys).signals
        [('tank', 'level'), ('tank', 'pump')]
    """
    if isinstance(source, Network):
        return source
    document = plain(source) if isinstance(source, Mapping) else load_yaml(Path(source))
    with within(f"{'network' if isinstance(source, Mapping) else source}: "):
        return _build(validated(NetworkKeys, document))


def with_keys(network: Network, chosen: Mapping[str, Mapping[str, Any]]) -> Network:
    """The network with these further keys in its subsystems. A subsystem's own keys win, signal by signal."""
    subsystems = dict(network.keys.subsystems)
    for name, keys in chosen.items():
        own = subsystems[name].model_dump(exclude_unset=True)
        merged = {
            key: value | own.get(key, {}) if isinstance(value, dict) else own.get(key, value)
            for key, value in keys.items()
        }
        subsystems[name] = validated(SubsystemKeys, own | merged, f"subsystems.{name}")
    return _build(network.keys.model_copy(update={"subsystems": subsystems}))


def without_following(network: Network) -> Network:
    """The network with only the edges along which its plants are coupled."""
    subsystems = {
        name: own.model_copy(update={"follows": None, "time_gap": 0.0} | ({"offset": None} if own.places else {}))
        for name, own in network.keys.subsystems.items()
    }
    return _build(network.keys.model_copy(update={"subsystems": subsystems})) if network.has_followers else network


def plain(value: Any) -> Any:
    """Turn numpy values and tuples into what a YAML file would hold."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _build(stated: NetworkKeys) -> Network:
    keys, posed = stated, {}
    for name, own in stated.subsystems.items():
        with within(f"subsystems.{name}."):
            if own.vehicle is None:
                require_no_vehicles_keys(own)
                continue
            of_odometry, of_pose = keys_of_vehicle(own)
        keys = keys.model_copy(update={"subsystems": keys.subsystems | {name: of_odometry}})
        posed[name] = _build(stated.model_copy(update={"subsystems": {name: of_pose}})).subsystems[name]
    check_formations(keys)
    position = {name: index for index, name in enumerate(keys.subsystems)}
    neighbors: dict[str, set[str]] = {name: set() for name in position}
    for name, own in keys.subsystems.items():
        if not name.strip() or not name.isprintable():
            raise BadInput(f"subsystems: found the name {name!r}, expected printable text")
        for other in own.neighbors:
            if other == name:
                raise BadInput(f"subsystems.{name}.neighbors: found '{name}' itself, expected other subsystems")
            if other not in position:
                raise BadInput(f"subsystems.{name}.neighbors: {unknown('subsystem', other, position)}")
            neighbors[name].add(other)
            neighbors[other].add(name)
    uncoupled = edges_of_followers(keys, neighbors)
    outputs = {}
    for name, own in keys.subsystems.items():
        with within(f"subsystems.{name}."):
            _check_signals(own)
            outputs[name] = _measured(own)
    subsystems = {}
    for name in keys.subsystems:
        with within(f"subsystems.{name}."):
            around = tuple(sorted(neighbors[name] | uncoupled[name], key=position.__getitem__))
            structure = _structure(name, keys, around, outputs)
            structure = replace(structure, uncoupled=tuple(other for other in around if other in uncoupled[name]))
            subsystems[name] = replace(_subsystem(structure, keys), posed=posed.get(name))
    for name, subsystem in subsystems.items():
        if subsystem.keys.leader:
            with within(f"subsystems.{name}.follows: "):
                leader = leader_of(subsystem, subsystems[subsystem.keys.leader])
            subsystems[name] = replace(subsystem, structure=replace(subsystem.structure, leader=leader))
    for name, subsystem in subsystems.items():
        members = [subsystems[member].structure for member in (name, *subsystem.structure.neighbors)]
        if subsystem.keys.keep_within and any(len(member.measured_states) < member.n for member in members):
            raise BadInput(
                f"subsystems.{name}.keep_within: a band needs every output of {name} and its neighbours measured"
            )
    network = Network(stated, subsystems)
    for name, subsystem in subsystems.items():
        if network.scheduling_signals(name) and not (keys.tuning == "auto" and subsystem.noise.estimated):
            raise BadInput(f"subsystems.{name}.schedule: a schedule needs `tuning: auto` and the noise model estimate")
    return network


def _subsystem(structure: Structure, keys: NetworkKeys) -> Subsystem:
    """Fill in the network's defaults."""
    own = keys.subsystems[structure.name]
    noise = own.noise or keys.noise
    estimated = noise.estimated
    offset = next(one for one in (own.offset, noise.offset, keys.offset, estimated) if isinstance(one, bool))
    order = next(choice for choice in (own.memory, keys.memory, "auto" if estimated else 0) if choice is not None)
    if not estimated and "auto" in (order, own.input_delay):
        key = "memory" if order == "auto" else "input_delay"
        raise BadInput(f"{key}: found auto with the noise model {noise.model}, which needs a stated number")
    if own.update_every and not (estimated and structure.can_have_memory and not own.vehicle):
        raise BadInput(
            "update_every: a slow sensor needs the noise model estimate, every output measured and no vehicle"
        )
    if noise.sensor_error and order:
        raise BadInput("memory: found a sensor_error too; with memory, count the sensor's error in `bound`")
    if order not in (0, "auto") and not structure.can_have_memory:
        raise BadInput("memory: the filters need every logged state measured; remove `measured` and `sensor_weight`")
    response_time = own.response_time or keys.response_time
    if response_time is not None and response_time < keys.sample_time:
        raise BadInput(f"response_time: found {response_time:g} s, expected at least the sample time")
    subsystem = Subsystem(structure, own, noise, offset, None if order == "auto" else int(order), response_time)
    subsystem.check_set_point(own.set_point)
    for name in own.inputs:
        if subsystem.stated_value(name) and not offset and name not in own.operating_point:
            raise BadInput(
                f"operating_point: found none for {name}, whose limits exclude 0; state it, or set `offset: true` to "
                "design about its mean in the log"
            )
    for state in set(own.controlled or ()) - set(structure.measured_states):
        raise BadInput(f"controlled: found '{state}', expected an output that is measured")
    for state in set(own.set_point) - set(own.set_point if own.controlled is None else own.controlled):
        raise BadInput(f"set_point: found '{state}', expected an output that is listed under `controlled`")
    return subsystem


def _check_signals(own: SubsystemKeys) -> None:
    controlled = own.states + own.inputs
    signals = controlled + own.exogenous
    for signal, count in Counter(signals).items():
        if count > 1 or not signal.strip():
            raise BadInput(f"states, inputs, exogenous: found '{signal}' {count} time(s), expected distinct names")
    references: list[tuple[str, Iterable[str], list[str]]] = [
        ("weights", own.weights or (), controlled),
        ("integral", own.integral, own.states),
        ("controlled", own.controlled or (), own.states),
        ("angles", own.angles, own.states),
        ("operating_point", own.operating_point, controlled),
        ("set_point", own.set_point, own.states),
        ("limits", own.limits, controlled),
        ("keep_within", own.keep_within, own.states),
        ("expected_load", own.expected_load, own.inputs),
        ("rate_weights", own.rate_weights, own.inputs),
        ("feedforward", own.feedforward, own.exogenous),
        ("rate_limits", own.rate_limits, own.inputs),
        ("switching", own.switching, own.inputs),
        ("applied", own.applied, own.inputs),
        ("update_every", own.update_every, own.states),
        ("safe_input", own.safe_input, own.inputs),
        ("topics", own.topics, signals),
        ("columns", own.columns, signals),
    ]
    if own.excitation == "auto":
        _check_automatic_excitation(own)
    elif own.excitation and "*" not in own.excitation.amplitude:
        references.append(("excitation.amplitude", own.excitation.amplitude, own.inputs))
        for signal in own.inputs:
            if signal not in own.excitation.amplitude:
                raise BadInput(f"excitation.amplitude: found none for '{signal}', expected one for each input")
    if own.baseline:
        references.append(("baseline", [*own.baseline.gains, *own.baseline.topics], own.inputs))
        references += [(f"baseline.gains.{name}", gains, own.states) for name, gains in own.baseline.gains.items()]
    for key, names, allowed in references:
        for name in names:
            if name not in allowed:
                raise BadInput(f"{key}: {unknown('signal', name, allowed)}")
    for signal, relay in own.switching.items():
        if signal in own.rate_limits or own.vehicle:
            raise BadInput(f"switching.{signal}: a relay can have no rate limit, and cannot drive a vehicle")
        if (safe := own.safe_input.get(signal, relay.levels[0])) not in relay.levels:
            raise BadInput(f"safe_input.{signal}: found {safe}, expected one of its levels, {relay.levels}")
    for signal, (low, high) in own.keep_within.items():
        if (low is None and high is None) or (low is not None and high is not None and low >= high):
            raise BadInput(f"keep_within.{signal}: found [{low}, {high}], expected a lower edge and then an upper one")
    for signal in own.limits:
        low, high = sides_of(own.limits, signal)
        if low >= high:
            raise BadInput(f"limits.{signal}: found [{low:g}, {high:g}], expected the lower limit first")
        for key in ("operating_point", "safe_input", "set_point"):
            value = getattr(own, key).get(signal)
            if isinstance(value, float) and not low <= value <= high:
                raise BadInput(f"{key}.{signal}: found {value:g}, expected a value within [{low:g}, {high:g}]")


def _check_automatic_excitation(own: SubsystemKeys) -> None:
    if not (own.keep_within or own.vehicle):
        raise BadInput("excitation: found auto, which needs `keep_within`: the band in which an output may move")
    for name in own.inputs:
        if None in own.limits.get(name, (None,)):
            raise BadInput(f"limits: found no [low, high] for {name}, which `excitation: auto` needs")


def _structure(name: str, keys: NetworkKeys, neighbors: tuple[str, ...], outputs: Mapping[str, Array]) -> Structure:
    own = keys.subsystems[name]
    sizes = {other: len(keys.subsystems[other].states) for other in (name, *neighbors)}
    if sum(sizes.values()) > MAX_REGRESSORS:
        raise BadInput(f"neighbors: found {sum(sizes.values())} states with its own; the limit is {MAX_REGRESSORS}")
    C = outputs[name]
    Cz, weightings = performance_rows(own, {member: outputs[member] for member in sizes}, keys)
    shape = len(C), len(own.inputs)
    D = np.zeros(shape) if own.feedthrough is None else matrix(own.feedthrough, "feedthrough", *shape)
    integrators = []
    for state, weight in own.integral.items():
        rows = np.flatnonzero((np.eye(len(own.states))[own.states.index(state)] == C).all(axis=1))
        if not len(rows):
            raise BadInput(f"integral: found '{state}', expected a state that is measured")
        integrators.append((int(rows[0]), weight))
    return Structure(
        name=name,
        states=tuple(own.states),
        inputs=tuple(own.inputs),
        neighbors=neighbors,
        C=C,
        D=D,
        Cz=Cz,
        sensor_weight=own.sensor_weight,
        integrators=tuple(integrators),
        input_delay=0 if own.input_delay == "auto" else own.input_delay,
        sample_time=keys.sample_time,
        weightings=weightings,
    )


def _measured(own: SubsystemKeys) -> Array:
    identity = np.eye(len(own.states))
    if own.measured is None:
        return identity
    entries = own.measured if isinstance(own.measured, list) else [own.measured]
    if not entries:
        raise BadInput("measured: found an empty list, expected at least one state or a matrix")
    if all(str(entry) in own.states for entry in entries):
        C = identity[[own.states.index(str(entry)) for entry in entries]]
    else:
        for entry in entries:
            if isinstance(entry, str) and entry[:1].isalpha() and entry not in own.states:
                raise BadInput(f"measured: {unknown('state', entry, own.states)}")
        C = matrix(entries, "measured", None, len(own.states))
    if np.linalg.matrix_rank(C / np.maximum(np.abs(C).max(axis=1, keepdims=True), 1e-300)) < len(C):
        raise BadInput("measured: found outputs that repeat or combine each other, expected independent ones")
    return C
