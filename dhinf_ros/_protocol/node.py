"""A subsystem node: events in, calls on its ports out. ROS and the fault simulation drive the same object."""

import math
import random
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._design.solving import Progress
from dhinf_ros._errors import BadInput, DhinfError, NoCertificate, listing
from dhinf_ros._logs.resampling import JITTER
from dhinf_ros._network.graph import Tree
from dhinf_ros._network.model import Network
from dhinf_ros._protocol.actuator import Actuator
from dhinf_ros._protocol.control import Control, Counters
from dhinf_ros._protocol.design import Design
from dhinf_ros._protocol.experiment import Experiment
from dhinf_ros._protocol.guard import Guard
from dhinf_ros._protocol.journal import Entry, Journal, Step
from dhinf_ros._protocol.messages import CONTROL, ENABLE, FAULT, REDESIGN, STOP, Message, Order
from dhinf_ros._protocol.mission import mission
from dhinf_ros._protocol.peers import Peers
from dhinf_ros._protocol.sampling import Sample
from dhinf_ros._protocol.settings import Settings, timing_for
from dhinf_ros._protocol.task import Task, Worker
from dhinf_ros._protocol.watch import ModelWatch
from dhinf_ros._solver.site import Site

COMMANDS = {"enable": ENABLE, "redesign": REDESIGN, "stop": STOP}
FINISHED = "done: "
# How a sample is labelled that falls just before the experiment, or just after the last control sample.
_BETWEEN = {"collecting": "waiting", "controlling": "safe"}


class Ports(Protocol):
    """How a node reaches the world."""

    def now(self) -> float:
        """Seconds on a clock that never jumps."""

    def shared_time(self) -> float:
        """The clock that the nodes must have in common; NaN if it needs no check."""

    def send(self, peer: str, message: Message) -> None: ...

    def command(self, u: Array, k: int) -> None: ...

    def record(self, block: Array) -> None: ...

    def status_changed(self) -> None: ...

    def design_changed(self, design: Design | None) -> None: ...


def peers_of(network: Network, tree: Tree, name: str) -> list[str]:
    """The neighbours, and any node that only the spanning tree joins."""
    return list(dict.fromkeys([*network.graph[name], *tree.links(name)]))


class SubsystemNode:
    """Call `on_tick` no later than `due`. No event raises: what goes wrong becomes a fault of the whole network."""

    def __init__(
        self,
        network: Network,
        tree: Tree,
        name: str,
        settings: Settings,
        ports: Ports,
        worker: Worker | None,
        rng: random.Random,
    ) -> None:
        self.network, self.name, self.settings, self.subsystem = network, name, settings, network.subsystems[name]
        self.site, self.timing, self.now = Site(network.graph, name, tree), timing_for(network, settings), ports.now
        self._ports, self._worker, self._rng = ports, worker, rng
        life, fingerprint = rng.randrange(1, 1 << 48), settings.fingerprint(network)
        self.peers = Peers(
            network.names,
            name,
            peers_of(network, tree, name),
            fingerprint,
            life,
            self.timing,
            ports.send,
            ports.shared_time,
        )
        self._actuator, self._guard = Actuator(self.subsystem), Guard(self.subsystem)
        self._experiment = Experiment(self.subsystem, settings.seed)
        self._journal = Journal(
            self.subsystem, ports.record, self.timing.batch, await_applied=settings.mode == "realtime"
        )
        self.flush_row = self._journal.flush
        self.design: Design | None = None
        self.analysis: float | None = None
        self.progress: Progress | None = None
        self.counters, self.solve_time = Counters(), 0.0
        self.phase, self.holding, self._chores_at = "waiting", False, 0.0
        self.k = self.answered = -1
        self.start = 0
        self._task: Task | None = None
        self._control: Control | None = None
        self._watch: ModelWatch | None = None
        self._window = range(0)
        self._sample: Sample | None = None
        self._set_point = dict(self.subsystem.keys.set_point)
        self.closing = self._driving = self._stopped_here = False
        self._sampled_at = 0.0
        self._phase_deadline = self._control_deadline = math.inf

    @property
    def order(self) -> Order:
        return self.peers.order

    @property
    def due(self) -> float:
        return min(self._chores_at, self._control_deadline)

    # Events

    def on_sample(self, sample: Sample) -> None:
        try:
            if self._control and self._control.sample:
                self._act(self._control)
            step, first = sample.k - self.k, self._sample is None
            self._journal.note_applied(sample)
            self._sample, self.k, self._sampled_at = sample, sample.k, self.now()
            if self.holding and not first and self.settings.mode != "playback" and not 0 < step <= self._longest_step():
                raise DhinfError(f"the clock jumped by {step - 1} samples, or this process stalled for as long")
            self._answer()
        except Exception as error:
            self.on_error(error)
        self._poll()

    def on_message(self, message: Message) -> None:
        try:
            now = self.now()
            first_contact = self._stopped_here and self.peers.unheard()
            if (peer := self.peers.sender_of(message, now)) is None:
                return
            if message.kind == CONTROL:
                control = self._control if message.epoch == self.order.epoch else None
                if control is None or not control.receive(peer, message.number, message.mark, message.payload):
                    return
                self._act(control)
            elif newer := self.peers.accept(peer, message, now):
                # A stop given before we knew the network's counter must still win.
                self._follow(
                    newer.followed_by(STOP, 0, 0, self.order.cause) if first_contact and newer.active else newer
                )
        except Exception as error:
            self.on_error(error)
        self._poll()

    def on_tick(self) -> None:
        now = self.now()
        try:
            if self._control and self._control.sample and now >= self._control_deadline:
                self._act(self._control)
            if self.order.active:
                self.peers.require_alive(now)
                if self.holding and now - self._sampled_at > self.timing.sample_silence:
                    raise DhinfError(f"the state is stale ({now - self._sampled_at:.3g} s old)")
                if now >= self._phase_deadline:
                    awaited = self.lacking() or f"waiting for {(self._task and self._task.awaited) or 'its own solve'}"
                    raise DhinfError(f"ran out of time in the phase {self.phase}: {awaited}")
        except Exception as error:
            self.on_error(error)
        self._poll()
        self._chores_at = min(self.peers.tick(now), now + self.timing.heartbeat)

    def quiet_moment(self, near: float) -> float:
        """Halfway between two fast samples, where other work delays no command."""
        period = self.network.sample_time
        return near + (self._sampled_at + period / 2 - near) % period * (self.timing.batch > 1)

    def awaited(self, now: float) -> int:
        """How many controller messages `on_tick` would declare late."""
        return len(self._control.stepper.missing) if self._control and now >= self._control_deadline else 0

    def on_command(self, command: str, cause: str = "") -> str:
        """An operator's enable, redesign or stop. Return the reply."""
        if command == "enable" and self.order.active:
            return "already enabled"
        self._issue(COMMANDS[command], 0, cause or f"{command} requested at {self.name}")
        self._stopped_here = command == "stop"
        self._poll()
        lacking = self.lacking() if self.order.active else ""
        return self.order.cause + f"; {lacking}" * bool(lacking)

    def on_set_point(self, values: Mapping[str, float]) -> None:
        """Raises `BadInput`, and changes nothing, unless every value is for a measured state and within its limits."""
        measured = self.subsystem.structure.measured_states
        for state, value in values.items():
            if state not in measured:
                raise BadInput(f"set point: found '{state}', expected a measured state: {listing(measured)}")
            (low,), (high,) = self.subsystem.limits((state,))
            if not (math.isfinite(value) and low <= value <= high):
                raise BadInput(
                    f"set point: found {state} = {value:g}, expected a finite value within [{low:g}, {high:g}]"
                )
        self._set_point |= values
        if self._control:
            self._control.aim(self._set_point)

    def on_error(self, error: Exception) -> None:
        if self.order.active:
            known = isinstance(error, DhinfError)
            cause = str(error).removeprefix(f"{self.name}: ") if known else f"internal error: {error!r}"
            self._issue(FAULT, error.exit_code if isinstance(error, DhinfError) else 1, f"{self.name}: {cause}")

    # What the mission uses

    def lacking(self) -> str:
        """What this node still waits for before it can take part."""
        if unheard := self.peers.unheard():
            return f"waiting for {listing(unheard)}"
        if self._sample is None:
            return "waiting for the first sample"
        return "" if self.settings.mode == "playback" else self._guard.flaw(self._sample, "waiting")

    def enter(self, phase: str, timeout: float = math.inf) -> None:
        self.phase, self._phase_deadline = phase, self.now() + timeout
        self._ports.status_changed()

    def collect(self, start: int, count: int) -> Array:
        """Return the rows that the experiment will fill."""
        self._window = range(start, start + count)
        rows = self._journal.open_log(self._window)
        self.enter("collecting")
        self._answer_held()
        return rows

    def keep(self, design: Design | None) -> None:
        if design is not None or self.design is not None:
            self.design = design
            self._ports.design_changed(design)

    def arm(self, start: int) -> None:
        assert self.design is not None
        self.start = start

        def send(peer: str, k: int, exchange: int, payload: Array) -> None:
            self.peers.transmit(peer, CONTROL, k, exchange, payload)

        self._control = Control(
            self.network, self.design.part, self.design.claim, self.settings, self._actuator, send, self._journal.recent
        )
        self._control.aim(self._set_point)
        self.counters, test = self._control.counters, self.design.part.noise_test
        if test and self.settings.mode != "playback":
            latest = JITTER * self.network.sample_time if self.settings.mode == "hardware" else math.inf
            self._watch = ModelWatch(self.design.part, latest)
        self.enter("armed")
        self._answer_held()

    def finish(self, outcome: str) -> None:
        self._issue(STOP, 0, FINISHED + outcome)

    def listener(self) -> Callable[[Progress], None]:
        """The root of the tree reports the solver's progress; every node would report the same."""

        def note(progress: Progress) -> None:
            self.progress = progress
            if self.site.parent is None and self._worker:
                self._worker.post(self._ports.status_changed)
            elif self.site.parent is None:
                self._ports.status_changed()

        return note

    # Samples

    def _longest_step(self) -> float:
        """Skipped samples cost an experiment some data, but leave a controller blind."""
        allowed = self.network.keys.runtime.max_misses
        return allowed if self._control else max(allowed, self.timing.peer_timeout / self.network.sample_time)

    def _answer_held(self) -> None:
        if self.settings.paced_by_nodes and self.k > self.answered:
            self._answer()

    def _answer(self) -> None:
        sample, steps = self._sample, self.settings.steps
        assert sample is not None
        collecting = self.phase == "collecting" and sample.k in self._window
        controlling = self._control is not None and self.start <= sample.k < self.start + (steps or math.inf)
        if self.settings.paced_by_nodes and not (
            collecting or controlling or (self._control and sample.k < self.start)
        ):
            return  # simulated time stands still while the network solves
        if not self.holding:
            if self._driving:
                self._emit(self._actuator.safe(), self.phase)
            return
        phase = "controlling" if controlling else "collecting" if collecting else "waiting"
        if self.settings.mode != "playback" and (flaw := self._guard.flaw(sample, phase)):
            raise DhinfError(flaw)
        if controlling and self._control:
            if self._control.begin(sample):
                self._act(self._control)
            else:
                self._control_deadline = self._sampled_at + self.timing.deadline
            if self.phase == "armed":
                self.enter("controlling")
            return
        base = self._experiment.excited if collecting else self._experiment.held
        u = self._actuator.limited(base(sample.x, sample.baseline)) if sample.logged is None else sample.logged
        self._emit(u, phase if collecting else _BETWEEN.get(self.phase, self.phase))
        for other in self.subsystem.structure.neighbors if collecting and sample.exact else ():
            self._stream(other, np.concatenate(([sample.k], sample.x)))

    def _emit(self, u: Array, phase: str, step: Step | None = None) -> tuple[float, list[Entry]]:
        """Return the latency, and the entries that the journal has just written out."""
        assert self._sample is not None
        self._driving, self.answered = True, self.k
        self._ports.command(u, self.k)
        latency = self.now() - self._sampled_at
        entry = Entry(phase, self._sample, u, u, self.order.epoch, latency, self._actuator.saturated, step)
        return latency, self._journal.add(entry)

    def _act(self, control: Control) -> None:
        self._control_deadline, counters = math.inf, control.counters
        latency, written = self._emit(control.command(), "controlling", control.step())
        control.settle(latency)
        if self._actuator.saturated and counters.saturated == 1:
            self._ports.status_changed()
        if written and self._watch and self._watch.finds_change(written):
            self._on_model_change()

    def _on_model_change(self) -> None:
        self.counters.void, self._watch = True, None
        self._ports.status_changed()
        action, cause = (
            self.network.keys.runtime.on_model_change,
            "the certificate is void: new data contradict the consistency set",
        )
        if action == "redesign":
            self._issue(REDESIGN, 0, f"{self.name}: {cause}")
        elif action == "safe":
            self.keep(None)
            raise NoCertificate(cause)

    # Orders

    def _stream(self, peer: str, payload: Array) -> None:
        link = self.peers.links[peer]
        link.send(payload, self.now())
        self._chores_at = min(self._chores_at, link.resend_at)

    def _poll(self) -> None:
        if self._task:
            self._task.poll()

    def _issue(self, kind: int, code: int, cause: str) -> None:
        self._follow(self.order.followed_by(kind, self._rng.getrandbits(32), code, cause))

    def _follow(self, order: Order) -> None:
        if self._task:
            self._task.cancel()
        self._task = self._control = self._watch = self.progress = None
        self._control_deadline, self._window, self._stopped_here = math.inf, range(0), False
        self.holding = self.holding and order.active
        if self._driving and not order.active:
            self._ports.command(self._actuator.safe(), self.k)
        self._journal.flush()
        self.peers.follow(order)
        if order.active and not self.closing:
            inboxes = {peer: link.inbox for peer, link in self.peers.links.items()}
            self._task = Task(mission(self), inboxes, self._stream, self.on_error, self._worker)
        else:
            self.enter("safe" if self._driving or order.kind == FAULT or self.phase != "waiting" else "waiting")

    def status(self) -> dict[str, Any]:
        counters, latencies = self.counters, sorted(self.counters.latencies)
        report: dict[str, Any] = {
            "phase": self.phase,
            "cause": self.order.cause,
            "code": self.order.code,
            "epoch": self.order.epoch,
        }
        if self.phase in ("waiting", "safe"):
            report["lacking"] = self.lacking()
        if self.progress and self.phase == "solving":
            report |= {
                "stage": self.progress.stage,
                "iteration": self.progress.iteration,
                "gamma_so_far": self.progress.gamma,
            }
        if self.design:
            report |= self.design.claim.bounds | {"solve_time": self.solve_time}
        if self.analysis is not None:
            report["analysis_gamma"] = self.analysis
        if latencies:
            report |= {
                "latency_median": latencies[len(latencies) // 2],
                "latency_p99": latencies[len(latencies) * 99 // 100],
            }
        counts = {"steps": counters.steps, "misses": counters.misses, "saturated": counters.saturated}
        return report | counts | {"saturated_now": self._actuator.saturated, "void": counters.void}
