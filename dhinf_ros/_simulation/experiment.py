"""The experiment of a whole network in one process, on any plant."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.floor.vehicle_actuator import actuator_for, exchange_beacons
from dhinf_ros._data.transitions import Log, unbroken
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.exploring.review import PERIOD, advice_on_sample_time, headrooms_of, heeded, lengths_of
from dhinf_ros._protocol.exploring.roaming import roaming_samples
from dhinf_ros._protocol.phases.experiment import Experiment

_DEFAULT_SAMPLES = 200


class Sensed(NamedTuple):
    """One subsystem's logged states, and its sensors' `reading`, which for a vehicle is its pose."""

    x: Array
    reading: Array
    exogenous: Array


def experiment_log(
    network: Network, advance: Callable[[Array | None], Sequence[Sensed]], samples: int | None, seed: int
) -> Log:
    """`advance` applies the network's inputs, if any, and gives each subsystem's signals. A vehicle's are its rates."""
    subsystems, site = network.subsystems, Site(network.graph)
    experiments = {name: Experiment(own, seed) for name, own in subsystems.items()}
    actuators = {name: actuator_for(network, name) for name in subsystems}
    explorers = {name: one.explorer for name, one in experiments.items() if one.explorer}
    last = samples or (lengths_of(network)[1] if explorers else roaming_samples(network) or _DEFAULT_SAMPLES)
    states: dict[str, list[Array]] = {name: [] for name in subsystems}
    rows: list[Array] = []
    inputs = None
    while len(rows) <= last:
        if explorers and rows and len(rows) % PERIOD == 0:
            traces = {name: one.trace(np.array(states[name])) for name, one in experiments.items()}
            enough = finish(heeded(site, network, traces, finish(headrooms_of(site, network, traces))))
            if enough <= len(rows) and not samples:
                last = len(rows)
        commands, signals = [], []
        for (name, actuator), (x, reading, exogenous) in zip(actuators.items(), advance(inputs), strict=True):
            if lookout := actuator.lookout:
                lookout.see(len(rows), reading, actuator.last, None, is_driven=True)
            wanted = experiments[name].excited(x, pose=lookout.pose if lookout else None)
            if name in explorers and explorers[name].failure:
                raise DhinfError(f"{name}: {explorers[name].failure}")
            states[name].append(x)
            actuator.sample = len(rows)
            commands.append(actuator.limited(wanted))
            signals += [reading, actuator.as_sent(commands[-1]), exogenous]
        exchange_beacons(actuators)
        rows.append(np.concatenate(signals))
        inputs = np.concatenate(commands)
    log = replace(unbroken(network.sensed.signals, np.array(rows).T.copy()), recorded=True)
    for name, explorer in explorers.items():
        log.notes.extend(f"{name}: {text}" for text in advice_on_sample_time(subsystems[name], explorer))
    return log
