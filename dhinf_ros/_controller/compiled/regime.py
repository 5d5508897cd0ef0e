"""The one interface to the model, the gain and the operating point that hold now."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.driving import Driving, driving_of
from dhinf_ros._controller.compiled.edges import Edges, edges_of
from dhinf_ros._controller.compiled.feeds import Feeds, feeds_of, used_effects
from dhinf_ros._controller.compiled.gains import gains_of
from dhinf_ros._controller.compiled.horizon import Horizon
from dhinf_ros._controller.compiled.one_step import Filters, OneStep, filters_of, one_step_of
from dhinf_ros._controller.compiled.plan_model import PlanModel, plan_model_of
from dhinf_ros._controller.compiled.point import point_of, resting_input
from dhinf_ros._controller.compiled.preview import PreviewFilter, preview_of
from dhinf_ros._controller.compiled.reach import Reach, reach_of
from dhinf_ros._controller.compiled.scales import scales_of
from dhinf_ros._controller.detuning import Caution, delay_unit_for, unjudged
from dhinf_ros._controller.local import LocalController
from dhinf_ros._controller.loops.closed_loop import WholeModel, model_of_parts
from dhinf_ros._controller.loops.margins import caution_for
from dhinf_ros._controller.schedule import between
from dhinf_ros._controller.spare_inputs import StandIns
from dhinf_ros._network.model import Network


class Regime:
    """One subsystem's model, gain and operating point, as the arrays that its steps need. Get it from `regime_of`.

    What only some loops need is worked out on first use, so that a design can try many controllers quickly.
    A loop in real time calls `complete` first.

    Attributes:
        structure: The subsystem's. `members` has its own and then its neighbours', by name.
        noise_test: What its log has shown of the noise and of the signals' ranges, or None for a model that was given.
        is_statistical: Whether the noise was estimated, and has no hard bound.
        stated_inputs: The members' inputs at the network file's operating point, as (inputs,).
        periods: Those of its slow sensors, as in `Subsystem.periods`.
        maps: The learned maps of its actuators, by input.
    """

    def __init__(self, network: Network, part: LocalController) -> None:
        self._part = part
        self.network = network
        self.structure = part.structure
        self.members = part.structures
        self.subsystem = network.subsystems[part.structure.name]
        self.noise_test = part.noise_test
        self.is_statistical = part.premise.statistical
        self.is_grouped = bool(part.group)
        self.maps = part.premise.maps.get(part.structure.name, {})
        self.command_for = part.command_for
        self.beyond_schedule = part.beyond_schedule
        self.point = point_of(part)
        stated = [network.subsystems[name].stated_point(one.inputs) for name, one in part.structures.items()]
        self.stated_inputs = np.concatenate(stated)
        self.scales = scales_of(network, part)
        self.gains = gains_of(part)
        self.periods = part.periods(network)
        self._effects = used_effects(network, part)

    def complete(self) -> "Regime":
        """Work out all that is left, so that no step has to."""
        for name, attribute in vars(Regime).items():
            if isinstance(attribute, cached_property):
                getattr(self, name)
        self.horizon.complete()
        return self

    @cached_property
    def caution(self) -> Caution:
        """The levels that it can be detuned to. If none are stored, they are judged with all others at rest."""
        part, response = self._part, self.scales.response
        if part.caution or not self.structure.m:
            return part.caution or unjudged(response)
        return caution_for({self.structure.name: part}, delay_unit_for(response)) or unjudged(response)

    @cached_property
    def keeps_time(self) -> bool:
        """Whether it is a vehicle, a leader or a follower. Others steer by its error, so its reference never waits."""
        own = self.structure
        leads = any(member.leader and member.leader.name == own.name for member in self.members.values())
        return bool(leads or own.leader or self.subsystem.vehicle)

    @cached_property
    def shortest_pulse(self) -> int:
        """The fewest samples for which a command must last, to get through any relay and show in any slow sensor."""
        cycles = [
            (one.min_on + one.min_off) / self.structure.sample_time for one in self.subsystem.keys.switching.values()
        ]
        return round(max([1, *cycles, *(2 * period for period in self.periods.values())]))

    @cached_property
    def tree_links(self) -> list[str]:
        """The neighbours that it is joined to in the network's spanning tree."""
        return [other for other in self.network.tree.links(self.structure.name) if other in self.members]

    @cached_property
    def resting_input(self) -> Array:
        """As (inputs,): that under which the model rests at the operating point."""
        return resting_input(self._part, self.scales.noise)

    @cached_property
    def plan_model(self) -> PlanModel:
        """How a plan answers references, and loads that are fed forward."""
        model = plan_model_of(self.network, self._part, self.scales, has_loads=bool(self._effects))
        return model.travelling() if self.subsystem.vehicle else model

    @cached_property
    def preview(self) -> PreviewFilter:
        """How it leads a trajectory."""
        return preview_of(self.plan_model)

    @cached_property
    def horizon(self) -> Horizon:
        """How it keeps its bounds."""
        return Horizon(self.plan_model, self.scales, self.edges)

    @cached_property
    def feeds(self) -> Feeds | None:
        """Those of the measured disturbances, if any is used."""
        if not self._effects:
            return None
        return feeds_of(self.network, self._effects, self.plan_model, self.scales, self.horizon.ahead)

    @cached_property
    def own_model(self) -> WholeModel:
        """The subsystem's fitted model, with its neighbours at rest."""
        return model_of_parts({self.structure.name: self._part})

    @property
    def driving(self) -> Driving:
        """Only of a vehicle."""
        assert self._driving is not None
        return self._driving

    @cached_property
    def _driving(self) -> Driving | None:
        return driving_of(self.subsystem, self.own_model, self.scales) if self.subsystem.vehicle else None

    @cached_property
    def filters(self) -> Filters:
        """Those on which the model predicts."""
        return filters_of(self._part)

    @cached_property
    def one_step(self) -> OneStep | None:
        """The prediction of the next states. A model that was given makes none, as its noise is not known."""
        return one_step_of(self._part, self.filters, bool(self.subsystem.vehicle)) if self.noise_test else None

    @cached_property
    def edges(self) -> Edges | None:
        """Those of its bands, if it has any and knows its neighbours' models."""
        if not (self.subsystem.keys.keep_within and self._part.nearby):
            return None
        return edges_of(self.subsystem, self._part, self.scales, self.plan_model.tracked)

    @cached_property
    def reach(self) -> Reach:
        """What the plant can do at most."""
        return reach_of(self.subsystem, self._part, self.scales)

    @cached_property
    def stand_ins(self) -> StandIns:
        """Which of its inputs can take over from which."""
        pushes = np.hstack(list(self.gains.pushes.values()))
        return StandIns(self._part, pushes, self.scales)


def regime_of(network: Network, part: LocalController) -> Regime:
    """That of a subsystem's controller under this network file. It is compiled once."""
    if network not in part.regimes:
        part.regimes[network] = Regime(network, part)
    return part.regimes[network]


class ActiveModel:
    """Whatever needs the model, the gain or the operating point in a step asks `now`, and keeps no copy.

    So `now` may be set to another regime between two samples. That must have the same members, memories, messages and
    operating point. Under a `schedule` it is that of the nearest knot, while the gain and the prediction follow the
    `place` smoothly. A scheduling signal that is well beyond its range has `strayed`.
    """

    def __init__(self, network: Network, part: LocalController) -> None:
        self.now = regime_of(network, part)
        self.schedule = part.schedule if part.schedule and part.schedule.axis else None
        self.place = self.schedule.place if self.schedule else 0.0
        self.strayed = ""
        self._knots = [regime_of(network, one) for one in part.at_knots] if self.schedule else []
        self._own_inputs = part.regressor.u[part.structure.name]
        self._gain: Array | None = None

    @property
    def longest_response(self) -> float:
        """In samples, anywhere in the range."""
        return max(one.scales.response for one in (self.now, *self._knots))

    def complete(self) -> None:
        """As `Regime.complete`, for all."""
        for regime in (self.now, *self._knots):
            regime.complete()

    def move_to(self, place: float) -> None:
        """Only under a schedule."""
        self.place = place
        self.now = self._knots[round(place)]
        self._gain = self._between(lambda regime: regime.gains.without(set()))

    def gain(self, missing: set[str]) -> Array:
        """As `Gains.without`."""
        return self.now.gains.without(missing) if self._gain is None else self._gain

    def prediction(self) -> Array:
        """As `OneStep.prediction`, for a model that has one."""
        return _prediction(self.now) if self._gain is None else self._between(_prediction)

    def logged_input(self) -> Array:
        """Under a schedule, the mean of the subsystem's inputs (inputs,) at this place in the log."""
        return self._between(lambda regime: regime.noise_test.origin if regime.noise_test else np.empty(0))[
            self._own_inputs
        ]

    def _between(self, array_of: Callable[[Regime], Array]) -> Array:
        first = min(int(self.place), len(self._knots) - 2)
        return between(array_of(self._knots[first]), array_of(self._knots[first + 1]), self.place - first)


def _prediction(regime: Regime) -> Array:
    assert regime.one_step is not None
    return regime.one_step.prediction
