"""Making a node's log from its own experiment and what its neighbours send of theirs."""

import math
from collections.abc import Collection, Reversible

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import GAP, LINKED, Log
from dhinf_ros._distributed.site import Receive, Send, Site, Steps
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._protocol.control.journal import JournalEntry
from dhinf_ros._protocol.phases.experiment import Experiment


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


class Probe:
    """Adds `share` of the stated excitation over the samples of `window`, and fills a row for each of them.

    An input whose command took `latest` seconds or more did not act for its whole sample, and is left unknown.
    """

    def __init__(self, subsystem: Subsystem, seed: int, window: range, share: float, latest: float = math.inf) -> None:
        self.window = window
        self.rows = np.full((len(window), len(subsystem.signals)), np.nan)
        self._experiment = Experiment(subsystem, seed)
        self._anywhere = np.zeros(subsystem.structure.n)
        self._share = share
        self._latest = latest
        self._noted = window.start - 1

    def excitation(self, k: int) -> Array | None:
        """Call it once a sample. None outside the window."""
        if k not in self.window:
            return None
        return self._share * (self._experiment.excited(self._anywhere) - self._experiment.held(self._anywhere))

    def note(self, recent: Reversible[JournalEntry], k: int) -> None:
        """Take the journal's entries before sample `k`, whose inputs are final."""
        for entry in reversed(recent):
            sample = entry.sample
            if sample.k <= self._noted:
                break
            if sample.k < k and sample.k in self.window:
                x = sample.x if sample.exact else sample.x * np.nan
                u = entry.applied if entry.latency < self._latest else entry.applied * np.nan
                self.rows[sample.k - self.window.start] = np.concatenate((x, u, sample.exogenous))
        self._noted = max(self._noted, k - 1)

    def is_complete(self) -> bool:
        """Whether every sample of the window has passed."""
        return self._noted >= self.window[-1]


def gathered_log(site: Site, network: Network, probe: Probe | None, learners: Collection[str]) -> Steps[Log | None]:
    """Each of the `learners` gets its neighbours' states and inputs. The others get no log."""
    (name,) = site.hosted
    own = network.structures[name]
    shown = probe.rows[:, : own.n + own.m].ravel() if probe else np.empty(0)
    heard = yield from site.exchange({edge: shown if edge[1] in learners else shown[:0] for edge in site.edges()})
    if probe is None or name not in learners:
        return None
    blocks = [probe.rows]
    signals = [(name, signal) for signal in network.subsystems[name].signals]
    for other in own.neighbors:
        theirs = network.structures[other]
        if len(heard[other, name]) != len(probe.window) * (theirs.n + theirs.m):
            raise DhinfError(f"the log from {other} has the wrong size")
        blocks.append(heard[other, name].reshape(len(probe.window), -1))
        signals += [(other, signal) for signal in theirs.states + theirs.inputs]
    values = np.hstack(blocks).T
    taken = np.flatnonzero(np.isfinite(values).any(axis=0))
    return Log(signals, np.ascontiguousarray(values[:, taken]), np.where(np.diff(taken) == 1, LINKED, GAP))
