"""An experiment on a node: its baseline and excitation, and the log that comes of it."""

import math
import zlib
from collections.abc import Collection, Reversible

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.sensing.sample import Sample
from dhinf_ros._data.transitions import GAP, LINKED, NO_LOG, Log
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import DhinfError
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._network.schema import Excitation
from dhinf_ros._protocol.control.drive import JournalEntry
from dhinf_ros._protocol.exploring.explorer import Explorer
from dhinf_ros._protocol.exploring.review import Trace
from dhinf_ros._protocol.exploring.roaming import Roaming

_TONES = 24
_GLIDE = 0.01  # of its range, by which a position nears the operating point in a sample
_WHITE = Excitation.model_construct(kind="gaussian", amplitude={"*": 1.0}, bandwidth=None)


def generator(seed: int, name: str, purpose: str) -> np.random.Generator:
    """A stream of its own for each subsystem and purpose, the same in any process."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), zlib.crc32(purpose.encode())])


class Experiment:
    """The amplitude is a hard bound, except for `gaussian`, where it is the standard deviation.

    It gives `share` of the excitation. Under `excitation: auto` that comes from its `explorer`.
    """

    def __init__(self, subsystem: Subsystem, seed: int, share: float = 1.0) -> None:
        own, keys = subsystem.structure, subsystem.keys
        self._x0 = subsystem.stated_point(own.states)
        self._u0 = subsystem.stated_point(own.inputs)
        self._away = np.zeros(own.m)
        low, high, _ = subsystem.input_limits
        self._glide = _GLIDE * (high - low)
        self._gain = subsystem.baseline_gains
        self._used = np.flatnonzero(self._gain.any(axis=0))
        self._external = np.array([bool(keys.baseline and u in keys.baseline.topics) for u in own.inputs], dtype=bool)
        excitation = keys.excitation if isinstance(keys.excitation, Excitation) else _WHITE
        self._kind = excitation.kind
        self._amplitude = np.array([excitation.amplitude.get(u) or excitation.amplitude["*"] for u in own.inputs])
        self._share = share
        self._rng = generator(seed, own.name, "excitation")
        # A random value held for half a period has most of its power below the bandwidth.
        share = min(1.0, 2 * excitation.bandwidth * own.sample_time) if excitation.bandwidth else 1.0
        self._hold = round(1 / share)
        self._angles = np.pi * share * (np.arange(_TONES) + self._rng.random((own.m, _TONES))) / _TONES
        self._phases = 2 * np.pi * self._rng.random((own.m, _TONES))
        self._subsystem = subsystem
        self.begin()
        self._sample = 0
        self._value = np.zeros(own.m)

    def held(self, x: Array, external: Array | None = None, pose: Array | None = None) -> Array:
        """The baseline alone. `external` is the user's own controller's output, for inputs that have one.

        A vehicle with no baseline is drawn home from its `pose` on the floor.
        """
        if self._away.any():
            self._away -= self._away.clip(-self._glide, self._glide)
        base = self._u0 + self._away
        base = base if external is None else np.where(self._external, external, base)
        if self.roaming and pose is not None and not self._subsystem.keys.baseline:
            return base + self.roaming.homing(pose)
        return base + self._gain[:, self._used].dot((x - self._x0)[self._used])

    def centre_on(self, last: Array) -> None:
        """Keep each position at its command in `last` (inputs,), so that it is excited about where it is.

        It glides from there to an operating point that the file states, or that a fit with no offset needs.
        """
        subsystem = self._subsystem
        is_position = np.isnan(subsystem.safe_input)
        is_free = [subsystem.offset and name not in subsystem.keys.operating_point for name in subsystem.keys.inputs]
        self._u0 = np.where(is_position & np.array(is_free, dtype=bool), last, self._u0)
        self._away = is_position * (last - self._u0)

    def begin(self) -> None:
        """A vehicle's home is where it is next seen, and an explorer starts small."""
        subsystem = self._subsystem
        amplitude = None if subsystem.roams else self._amplitude
        self.roaming = Roaming(subsystem, self._rng, amplitude) if subsystem.vehicle else None
        self.explorer = Explorer(subsystem, self._rng, self._u0, self._share) if subsystem.explores else None
        self._given: list[Array] = []

    def trace(self, outputs: Array) -> Trace:
        """For a review of the first samples, whose `outputs` (samples, outputs) are given."""
        self._hold_until(len(outputs))
        return Trace(outputs, np.array(self._given[: len(outputs)]), self.explorer)

    def _hold_until(self, sample: int) -> None:
        """A command goes on through the samples that were missed."""
        self._given += (self._given[-1:] or [0 * self._value]) * (sample - len(self._given))

    def excited(self, x: Array, external: Array | None = None, pose: Array | None = None) -> Array:
        """The baseline with the next excitation."""
        return self.held(x, external, pose) + self.excitation(len(self._given), x)

    def excitation(self, sample: int, x: Array) -> Array:
        """Call it once a sample, with that one's number in the experiment and its readings."""
        self._hold_until(sample)
        self._given.append(self.explorer.next(sample, x) if self.explorer else self._share * self._whole(sample))
        return self._given[-1]

    def _whole(self, sample: int) -> Array:
        vehicle = self._subsystem.vehicle
        if self.roaming and self._subsystem.roams:
            return self.roaming.next(sample)
        return vehicle.rates(self._stated()) if vehicle else self._stated()

    @property
    def way_home(self) -> dict[str, float]:
        """The set point that ends a vehicle's automatic experiment. Any other has none."""
        if not (self._subsystem.roams and self.roaming) or self.roaming.home is None:
            return {}
        return dict(zip(self._subsystem.sensed.keys.states, self.roaming.home.tolist(), strict=True))

    def _stated(self) -> Array:
        size = len(self._value)
        if self._kind == "multisine":
            wave = np.sin(self._angles * self._sample + self._phases).sum(axis=1)
            self._value = np.clip(wave / (2.5 * np.sqrt(_TONES / 2)), -1, 1)
        elif self._sample % self._hold == 0:
            if self._kind == "gaussian":
                self._value = self._rng.standard_normal(size)
            else:
                draw = self._rng.uniform(-1, 1, size)
                self._value = np.sign(draw) if self._kind == "binary" else draw
        self._sample += 1
        return self._amplitude * self._value


def experiment_lacks(network: Network, name: str) -> str:
    """What the network file must state before a real subsystem may be excited."""
    keys = network.subsystems[name].sensed.keys
    if keys.inputs and network.subsystems[name].keys.excitation is None:
        return f"subsystems.{name}.excitation is missing; on hardware it must be stated, or be auto"
    if unmapped := [signal for signal in keys.states + keys.exogenous if signal not in keys.topics]:
        return f"subsystems.{name}.topics has no entry for {unmapped[0]}, which the experiment must log"
    return ""


class Probe:
    """Gives the experiment's excitation over the samples of `window`, and fills a row for each of them.

    An input whose command took `latest` seconds or more did not act for its whole sample, and is left unknown.
    A simulation that waits for the nodes gets no excitation from the sample `pause_at` on.
    """

    def __init__(self, subsystem: Subsystem, experiment: Experiment, window: range, latest: float = math.inf) -> None:
        self.window = window
        self.rows = np.full((len(window), len(subsystem.signals)), np.nan)
        self.experiment = experiment
        self.pause_at = math.inf
        self._outputs = subsystem.structure.n
        self._latest = latest
        self._noted = window.start - 1

    def excitation(self, sample: Sample) -> Array | None:
        """Call it once a sample. None outside the window."""
        if sample.k not in self.window or sample.k >= self.pause_at:
            return None
        return self.experiment.excitation(sample.k - self.window.start, sample.x)

    @property
    def count(self) -> int:
        """The samples that have been noted."""
        return self._noted + 1 - self.window.start

    def has_noted(self, count: int) -> bool:
        """Whether the first so many samples are there."""
        return self.count >= count

    def trace(self, count: int) -> Trace:
        """For a review of the first samples."""
        return self.experiment.trace(self.rows[:count, : self._outputs].copy())

    def end_at(self, k: int) -> None:
        """Make this sample the last, unless the window ends before it."""
        self.window = self.window[: k + 1 - self.window.start]
        self.rows = self.rows[: len(self.window)]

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
        """Whether every sample of the window has been noted."""
        return self._noted >= self.window[-1]


def gathered_log(site: Site, network: Network, probe: Probe | None, learners: Collection[str]) -> Steps[Log]:
    """Each of the `learners` gets its neighbours' states and inputs. The others get an empty log."""
    (name,) = site.hosted
    own = network.structures[name]
    shown = probe.rows[:, : own.n + own.m].ravel() if probe else np.empty(0)
    heard = yield from site.exchange({edge: shown if edge[1] in learners else shown[:0] for edge in site.edges()})
    if probe is None or name not in learners:
        return NO_LOG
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
