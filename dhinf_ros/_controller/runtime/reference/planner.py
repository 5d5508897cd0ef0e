"""What Theta's y and u are deviations from: the operating point, the subsystem's plan, and the others' plans."""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.reference.bands import Bands
from dhinf_ros._controller.runtime.reference.forecasts import Forecasts
from dhinf_ros._controller.runtime.reference.forwarder import Feedforward, Forwarder
from dhinf_ros._controller.runtime.reference.loads import ExpectedLoads
from dhinf_ros._controller.runtime.reference.pace import Pace
from dhinf_ros._controller.runtime.reference.plan import Bounds, Plan
from dhinf_ros._controller.runtime.reference.sources import Held, ReferenceSource
from dhinf_ros._controller.runtime.sensing.sample import Reading
from dhinf_ros._network.angles import nearest_turn

_NO_EDGES = np.empty(0)


class Planner:
    """Call `advance` in each sample, and then `hear` for each neighbour.

    Each subsystem plans the answer to its own references and loads, for itself and for those around it. The plans add
    up, so none waits for another or iterates with it.

    Attributes:
        y_offset: The present sample's reference, and `u_offset` the input that goes with it, in absolute values.
        feedforward: What goes to the neighbours.
        has_changed: Whether any plan has changed the offsets in this sample.
        is_paused: Whether the plans wait in this sample, so that its command can equal the one before.
        keeps_time: Whether the reference goes on while the plant cannot keep up.
        source: That of the reference, and `clock` its sample in the next `advance`.
        loads: Those that are fed forward, if there are any. Likewise the `bands`.
    """

    def __init__(self, model: ActiveModel) -> None:
        self._model = model
        regime = model.now
        own, subsystem = regime.structure, regime.subsystem
        self._outputs = len(own.C)
        self._base = np.concatenate([regime.point.y, regime.point.u])
        self.y_offset, self.u_offset = np.split(self._base, [self._outputs])
        self._forwarder = Forwarder(regime.network, own.name)
        self.feedforward = self._forwarder.for_others({})
        self._at_start: dict[str, Array] = {}
        self.forecasts = Forecasts(subsystem, regime.scales.response)
        self._outlooks = {own.name: self.forecasts.outlooks}
        self.pace = Pace(regime.scales.response, self._outputs)
        self._held_back = self.pace.held_back
        self.has_changed = self._is_stale = self._is_aimed = False
        self.is_paused = True
        self.keeps_time = regime.keeps_time
        self.source: ReferenceSource = Held(regime.point.x)
        self.clock = 0.0
        self._moving_until = -math.inf
        self._aims = np.zeros((1, self._outputs))
        self._newest = regime.point.y
        self._sway = 1.0
        self._bands = np.array(subsystem.bands)
        self._limits = subsystem.limits(own.states)
        # An angle with limits may have to take the long way.
        free = [own.states.index(angle) for angle in subsystem.free_angles]
        self._turning = np.flatnonzero((own.C[:, None] == np.eye(own.n)[free]).all(axis=2).any(axis=1))
        self._regime = regime
        self.loads = ExpectedLoads(regime, regime.feeds) if regime.feeds else None
        self.bands = self._bands_now()
        # A loop that only holds its operating point never needs a plan, and is spared its making.
        self._plan = Plan(regime) if self.loads or self.bands else None

    @property
    def plan(self) -> Plan:
        """The subsystem's own."""
        self._plan = self._plan or Plan(self._regime)
        return self._plan

    @property
    def is_moving(self) -> bool:
        """Whether the plan has yet to reach its reference."""
        return self.clock <= self._moving_until or self._is_aimed or bool(self._plan and not self._plan.has_arrived)

    def follow(self, source: ReferenceSource) -> None:
        """Take the reference from this source, from the next `advance` on."""
        self.source = source
        self.clock = self.pace.behind = 0.0
        self._moving_until = source.last_change
        if source.last_change > 0:
            self._moving_until += 1 - self._regime.preview.samples[0]
        self._aim()

    def skip(self, samples: int) -> None:
        """So many samples were not taken. The source and the forecasts keep to the clock through them."""
        self.clock += samples
        self.forecasts.skip(samples)

    def braking(self) -> Array:
        """How far each output will go after the next sample if its move ends as soon as it can, as (outputs,)."""
        if self._plan is None:
            return np.zeros(self._outputs)
        following = self._plan.following()[: self._outputs]
        return np.asarray(self._regime.plan_model.tracked * (self._plan.stopping_point() - following))

    def next_reference(self) -> Array:
        """The `y_offset` of the next sample, as planned so far."""
        return np.asarray(self.y_offset + (self.plan.following() - self.plan.signals)[: self._outputs])

    def relocate(self, y: Array) -> None:
        """Put the plan of the next sample at the outputs `y` at once, with no move. Give it a new source then."""
        self.plan.relocate(self._regime.plan_model.tracked * (y - self.next_reference()))
        self._is_stale = True
        if self.bands:
            self.bands.forget()

    def settle_at(self, y: Array, exogenous: Array, heard: Feedforward | None = None) -> Feedforward:
        """Start as if the plant had been taken to `y` long ago. What the neighbours' own calls return is `heard`."""
        regime = self._regime
        self._newest = y
        self._take_the_short_way()
        if self.loads:
            self.forecasts.measure(exogenous)
            self.loads.settle_at(self._outlooks)
        start = np.where(regime.plan_model.tracked, y - regime.point.y, self._aims[0])
        self.plan.settle_at(self._causes(start))
        self._is_aimed = bool((start != self._aims[0]).any())
        self._forwarder.heard |= heard or {}
        self._base = np.concatenate([regime.point.y, regime.resting_input])
        # What lies beyond the neighbours would hear of this only later, and take it for a step.
        self._at_start = {name: added for name, added in self._planned().items() if name not in regime.members}
        self._take_offsets()
        return self.feedforward

    def rest_on(self, y: Array, u: Array) -> None:
        """After `settle_at`: the plant rests at `y` under `u`, whatever the model says. The rest is a load."""
        free = self._regime.plan_model.free
        self._base = self._base + np.concatenate([free * (y - self.y_offset), u - self.u_offset])
        self._take_offsets()

    def advance(self, y: Array, reading: Reading, inputs: Callable[[], Array]) -> None:
        """Begin a sample with these outputs.

        Args:
            inputs: Gives those of `Bounds`. It is only called while a plan is made.
        """
        self._newest = y
        self.forecasts.advance(reading.exogenous)
        is_band_moving = self.bands and self.forecasts.has_points
        if self.clock <= self._moving_until or self.pace.held_back is not self._held_back or is_band_moving:
            self._aim()
        self.clock += self.pace.speed
        is_planning = self._is_aimed or self.loads or self.bands or (self._plan and not self._plan.at_rest)
        self.has_changed = self._is_stale
        if is_planning and not self.is_paused:
            self._plan_sample(reading, self._planned_inputs() if self.keeps_time else inputs())
        else:
            self.follow_model()
        if self.has_changed:
            self._take_offsets()

    def hear(self, other: str, feedforward: Array, outlooks: Array) -> None:
        """Take what a neighbour has sent in this sample: its feedforward, and the outlooks of its signals."""
        self._outlooks[other] = outlooks.copy() if outlooks.size else outlooks
        before = self._forwarder.heard[other]
        if not self.is_paused and feedforward.tolist() != before.tolist():
            self.u_offset = self.u_offset + (feedforward - before)[self._outputs : len(self._base)]
            self._forwarder.heard[other] = feedforward.copy()
            self._is_stale = self.has_changed = True

    def _plan_sample(self, reading: Reading, inputs: Array) -> None:
        self.has_changed |= not self.plan.at_rest
        self.plan.advance()
        self.follow_model()
        plan, outputs = self.plan, self._outputs
        changes = None
        if len(self._aims) > 1 or self.loads:
            changes = np.zeros((self._regime.horizon.ahead, outputs + self._regime.plan_model.loads))
            changes[: len(self._aims) - 1, :outputs] = np.diff(self._aims, axis=0)[: len(changes)]
            if self.loads:
                foreseen = self.loads.advance(self._outlooks)[: len(changes)]
                changes[: len(foreseen), outputs:] = foreseen
        edges = self.bands.room(plan, reading.x) if self.bands else _NO_EDGES
        plan.choose(self._causes(self._aims[0]), changes, Bounds(inputs, edges))
        self._aims = self._aims[:1]
        self._is_aimed = False
        self.has_changed |= not plan.at_rest
        # A step may push the others aside for a moment. Along a trajectory that would last, so feedback mends it.
        may_sway = self.source.last_change <= 0 or self.bands
        self._sway = min(max(self._sway + (1 if may_sway else -1) / (1 + self._regime.plan_model.law.samples), 0), 1)

    def _causes(self, aims: Array) -> Array:
        return np.concatenate((aims, self.loads.now)) if self.loads else aims

    def follow_model(self) -> None:
        """Go on with the regime that holds now, with no jump."""
        if self._regime is self._model.now:
            return
        if self._plan and self._regime.plan_model.law.samples and not self._model.now.plan_model.law.samples:
            return  # a model that gives no law could not carry the move on
        former, self._regime = self._plan, self._model.now
        self.bands = self._bands_now()
        if former:
            self._plan = Plan(self._regime)
            self._plan.go_on_from(former)

    def _bands_now(self) -> Bands | None:
        edges = self._regime.edges
        return Bands(self._regime, edges, self.forecasts) if edges else None

    def _aim(self) -> None:
        """Set the aims of this sample, and on a trajectory those of the samples ahead."""
        regime, before = self._regime, self._aims[0]
        bands = self.bands.for_aims(self._bands) if self.bands else self._bands
        low, high = np.maximum(bands[0], self._limits[0]), np.minimum(bands[1], self._limits[1])
        if self.clock <= self._moving_until and self._moving_until > 0:
            samples, weights = regime.preview
            ahead = np.arange(samples[0], samples[-1] + regime.horizon.ahead + 1)
            wanted = regime.structure.measure(self.source.at(self.clock + self.pace.speed * ahead).clip(low, high))
            wanted = np.tensordot(sliding_window_view(wanted, len(samples), axis=0), weights, ([2, 1], [0, 2]))
        else:
            states = self.source.at(np.array([self.clock]))
            wanted = regime.structure.measure(states.clip(low, high))
            if self.bands:
                self.bands.note_aims((states[0] < low) | (states[0] > high))
        self._held_back = self.pace.held_back
        self._aims = wanted - regime.point.y + self._held_back
        self._take_the_short_way()
        self._is_aimed |= len(self._aims) > 1 or self._aims[0].tolist() != before.tolist()

    def _planned_inputs(self) -> Array:
        """The members' inputs as the plans alone would have them, with no share of the feedback."""
        own = (self._base + self._forwarder.for_self())[self._outputs :]
        stated = self._regime.stated_inputs
        return np.asarray(np.concatenate([own, stated[len(own) :]]) + self.plan.inputs[: len(stated)])

    def _take_the_short_way(self) -> None:
        if len(rows := self._turning):
            aim = self._aims[0, rows]
            self._aims[:, rows] += nearest_turn(aim, (self._newest - self._regime.point.y)[rows]) - aim

    def _planned(self) -> dict[str, Array]:
        """What the plan adds to each member's y and u. The others' y is that of the next sample."""
        if self._plan is None:
            return {}
        model, signals = self._regime.plan_model, self._plan.signals
        outputs = signals[: len(model.weights)].copy()
        if others := slice(self._outputs, len(outputs)) if len(model.y) > 1 else None:
            outputs[others] = self._plan.following()[others] * np.where(model.weights[others], self._sway, 1)
        return {name: np.concatenate((outputs[rows], signals[model.u[name]])) for name, rows in model.y.items()}

    def _take_offsets(self) -> None:
        planned = self._planned()
        planned |= {name: planned[name] - added for name, added in self._at_start.items()}
        offsets = self._base + planned.get(self._regime.structure.name, 0.0) + self._forwarder.for_self()
        self.y_offset = offsets[: self._outputs]
        self.u_offset = offsets[self._outputs :]
        self.feedforward = self._forwarder.for_others(planned)
        self._is_stale = False
