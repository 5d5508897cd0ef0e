"""Making a node's log from its own experiment and what its neighbours send of theirs."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._errors import DhinfError
from dhinf_ros._logs.transitions import GAP, LINKED, Log
from dhinf_ros._network.model import Network
from dhinf_ros._solver.site import Receive, Send, Steps


def experiment_lacks(network: Network, name: str) -> str:
    """What the network file must state before a real subsystem may be excited."""
    keys = network.subsystems[name].keys
    if keys.inputs and keys.excitation is None:
        return f"subsystems.{name}.excitation is missing; on hardware the amplitude must be stated"
    if unmapped := [signal for signal in keys.states + keys.exogenous if signal not in keys.topics]:
        return f"subsystems.{name}.topics has no entry for {unmapped[0]}, which the experiment must log"
    return ""


def exchange_logs(network: Network, name: str, window: range, rows: Array) -> Steps[Log]:
    """Neighbours have streamed their states during `window`. An empty message ends those, and their inputs follow."""
    own = network.structures[name]
    for other in own.neighbors:
        yield Send(other, np.empty(0))
        yield Send(other, rows[:, own.n : own.n + own.m].ravel())
    blocks = [rows]
    signals = [(name, signal) for signal in network.subsystems[name].signals]
    for other in own.neighbors:
        theirs = network.structures[other]
        states = np.full((len(window), theirs.n), np.nan)
        while len(row := (yield Receive(other))):
            if len(row) != 1 + theirs.n or not window.start <= row[0] < window.stop:
                raise DhinfError(f"a logged state from {other} has the wrong size or sample")
            states[int(row[0]) - window.start] = row[1:]
        inputs = yield Receive(other)
        if len(inputs) != len(window) * theirs.m:
            raise DhinfError(f"the logged inputs from {other} have the wrong size")
        blocks += [states, inputs.reshape(len(window), theirs.m)]
        signals += [(other, signal) for signal in theirs.states + theirs.inputs]
    values = np.hstack(blocks).T
    taken = np.flatnonzero(np.isfinite(values).any(axis=0))
    return Log(signals, np.ascontiguousarray(values[:, taken]), np.where(np.diff(taken) == 1, LINKED, GAP))
