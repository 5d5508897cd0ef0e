"""The steps of screening one subsystem's signals, in their order."""

from collections.abc import Sequence

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._data.transitions import Log
from dhinf_ros._errors import NoCertificate
from dhinf_ros._identification.scheduling.variation import Variation, VariationTest
from dhinf_ros._identification.screening import changes, signals
from dhinf_ros._identification.screening.actuators import NoInverse, learned_map
from dhinf_ros._identification.screening.cells import stale_rows, wrong_cells
from dhinf_ros._identification.screening.nonlinearity import Nonlinearity
from dhinf_ros._identification.screening.predictor import ROUNDS, Predictor
from dhinf_ros._identification.screening.record import Flaw, Maps, Reason, acting, rows_in_words, without
from dhinf_ros._identification.screening.restoring import Processing, restored
from dhinf_ros._identification.screening.routine import experimental_share
from dhinf_ros._identification.screening.trailing import learned_trailing
from dhinf_ros._identification.statistics.lagged import LAGS
from dhinf_ros._network.actuator_map import ActuatorMap
from dhinf_ros._network.angles import TURN, turn_jumps
from dhinf_ros._network.model import Network


class SubsystemScreen:
    """One subsystem's signals in `logged`, which may hold its neighbours' too, with what has been found in them.

    Attributes:
        restored: That log with its `processing` undone. The flaws are sought in this one.
        maps: The actuators' maps, of the subsystem and its neighbours.
        bend: A nonlinearity in an input's effect that is not its actuator's.
        changed: A stretch in which the plant was another, and which stays in the log; with that finding.
        variation: That of its dynamics with a signal, once `find_changes` has looked.
    """

    def __init__(self, network: Network, logged: Log, name: str, processing: Sequence[Processing] = ()) -> None:
        self._network = network
        self._own = network.subsystems[name]
        self._name = name
        self._predictor: Predictor | None = None
        self.logged = logged
        self.processing = list(processing)
        self.restored = restored(logged, processing)
        self.flaws: list[Flaw] = []
        self.maps: Maps = {}
        self.bend: Nonlinearity | None = None
        self.variation: Variation | None = None
        self.changed: tuple[signals.Span, str] | None = None

    @property
    def log(self) -> Log:
        return acting(without(self.restored, self.flaws), self.maps)

    @property
    def predictor(self) -> Predictor:
        if self._predictor is None:
            outputs = [(self._name, state) for state in self._own.structure.states]
            inputs = [(self._name, signal) for signal in self._own.structure.inputs]
            others = [signal for signal in self.logged.signals if signal not in outputs + inputs]
            self._predictor = Predictor(self.log, outputs, inputs, others)
        return self._predictor

    def values(self, signal: str) -> Array:
        """As logged, but for the flaws."""
        return without(self.restored, self.flaws).of([(self._name, signal)])[0]

    def leave_out(self, flaws: list[Flaw]) -> None:
        if flaws:
            self.flaws += flaws
            self._predictor = None

    def take_maps(self, maps: Maps) -> None:
        owners = dict.fromkeys(owner for owner, _ in self.logged.signals)
        maps = {owner: maps[owner] for owner in owners if maps.get(owner)}
        if maps != self.maps:
            self.maps = maps
            self._predictor = None

    def find_cells(self) -> None:
        """Leave out what shows with no model, and then what the prediction shows. One flaw can hide a smaller one."""
        states = self._own.structure.states
        inputs = self._own.structure.inputs
        held = [signal for owner, signal in self.logged.signals if owner == self._name]
        for signal in held:
            self._mark(signal, signals.sentinels(self.values(signal)), "sentinel")
        for signal, low, high in zip(states + inputs, *self._own.limits(states + inputs), strict=True):
            self._mark(signal, signals.beyond_limits(self.values(signal), low, high), "limits")
        for state in states:
            self._mark(state, signals.clipped(self.values(state)), "clipped")
            commands = self.log.of([(self._name, signal) for signal in inputs])
            runs = signals.stuck(self.values(state), commands)
            self._mark(state, runs, "stuck")
            for signal, values in zip(inputs, commands, strict=True):
                self._mark(signal, signals.frozen_too(values, runs), "stuck")
            self._require_no_turns(state)
        for _ in range(ROUNDS):
            if self.predictor.usable:
                flaws = stale_rows(self.predictor) or wrong_cells(self.predictor, len(held))
                if not flaws:
                    break
                self.leave_out(flaws)

    def learned_maps(self) -> dict[str, ActuatorMap]:
        predictor = self.predictor
        maps = {}
        self.bend = None
        for place in predictor.inputs if predictor.usable else ():
            _, signal = predictor.signals[place]
            commands = self.values(signal)
            anchor = self._network.origin_of((self._name, signal))
            try:
                found = learned_trailing(predictor, place, commands) or learned_map(predictor, place, commands, anchor)
            except NoInverse as error:
                if self._varies_beyond_its_inputs():
                    return {}
                raise NoCertificate(f"{self._name}: {signal} {error}") from None
            if isinstance(found, ActuatorMap):
                maps[signal] = found
            elif found:
                self.bend = found
        if maps and (variation := self._varies_beyond_its_inputs()):
            mapped = acting(without(self.restored, self.flaws), self.maps | {self._name: maps})
            if not self._variation_test(mapped).improves_on(variation):
                return {}
        return maps

    def _variation_test(self, log: Log) -> VariationTest:
        predictor = self.predictor
        latest = min((max(predictor.lags[signal]) for signal in predictor.inputs), default=0) if predictor.usable else 0
        return VariationTest(self._network, log, self._name, max(int(latest) - LAGS - LAGS // 2, 0))

    def find_variation(self) -> Variation | None:
        """In the log as it is now. Only a signal that the network file names needs no evidence."""
        predictor = self.predictor
        if self._own.vehicle or not predictor.usable:
            return None

        def telling() -> float:
            return max((experimental_share(predictor, signal) for signal in predictor.inputs), default=0.0)

        return self._variation_test(self.log).found(self._network.scheduling_signals(self._name), telling)

    def _varies_beyond_its_inputs(self) -> Variation | None:
        """A curved output, or dynamics that vary, can pass for a curved actuator."""
        found = self.find_variation()
        return found if found and self._network.kind_of(found.signal) != "input" else None

    def find_idle_stretches(self) -> changes.GainChange | None:
        """Leave out those in which an input did next to nothing. Return any other change of a gain."""
        for _ in range(ROUNDS):
            found = changes.changed_gain(self.predictor) if self.predictor.usable else None
            if found is None or abs(found.ratio) > _thresholds.IDLE:
                return found
            first, last = found.span
            self._mark(self.predictor.signals[found.signal][1], [(max(first - self.predictor.span, 0), last)], "idle")
        return None

    def find_changes(self) -> None:
        """Over time, or with a signal. A variation that remains when those over time are left out explains them too."""
        flaws = list(self.flaws)
        refusal = None
        try:
            self._find_changes_over_time()
        except NoCertificate as error:
            refusal = error
        self.variation = self.find_variation()
        if self.variation and (refusal or self.changed or self.flaws != flaws):
            found, self.flaws, self._predictor = self.flaws, flaws, None
            whole = self.find_variation()
            is_stated = self._network.scheduling_signals(self._name)
            if whole and (is_stated or not self._variation_test(self.log).prefers_time_to(whole)):
                self.variation, self.changed = whole, None
                return
            self.flaws, self._predictor = found, None
            self.variation = None if self.changed else self.variation
        if refusal:
            raise refusal

    def _find_changes_over_time(self) -> None:
        """Nothing tells which of two plants the controller will meet, so a large difference is refused."""
        gain = self.find_idle_stretches()
        if gain and not 1 / _thresholds.DRIFTED < gain.ratio < _thresholds.DRIFTED:
            _, signal = self.predictor.signals[gain.signal]
            finding = f"the plant was another in {self._rows([gain.span])}: "
            finding += f"{signal} had {gain.ratio:.2g} times its effect elsewhere"
            if not _thresholds.IDLE < gain.ratio < 1 / _thresholds.IDLE:
                cure = "keep only the part of the log in which it was as it is now"
                raise NoCertificate(f"{self._name}: {finding}; {cure}")
            self.changed = gain.span, finding
        elif end := self._changed_end():
            finding = f"the plant or its sensors were others at the end of the log, in about {self._rows([end])}"
            self.changed = end, finding

    def _changed_end(self) -> signals.Span | None:
        """Leave out the noisy stretches, but for one that lasts to the end, as the plant may be like that now."""
        structures = self._network.structures
        for _ in range(ROUNDS):
            predictor = self.predictor
            if not predictor.usable:
                break
            driving = [k for k, (owner, one) in enumerate(predictor.signals) if one not in structures[owner].states]
            found = changes.noisy_stretch(predictor, driving)
            if found is None or np.count_nonzero(predictor.valid[found[1] :]) < changes.SHORTEST:
                return found or changes.changed_dynamics(predictor)
            for state in self._own.structure.states:
                self._mark(state, [(max(found[0] - predictor.span, 0), found[1])], "rough")
        return None

    def _require_no_turns(self, state: str) -> None:
        for turn, cure in ((TURN, "list it"), (np.degrees(TURN), "log it in radians and list it")):
            if jumps := turn_jumps(self.values(state), turn).tolist():
                rows = self._rows([(jump, jump) for jump in jumps])
                raise NoCertificate(
                    f"{self._name}: {state} jumps by a whole turn ({rows}); if it is an angle, {cure} under `angles`"
                )

    def _rows(self, spans: list[signals.Span]) -> str:
        return rows_in_words(spans, self._network.sample_time)

    def _mark(self, signal: str, spans: list[signals.Span], reason: Reason) -> None:
        self.leave_out([Flaw(subsystem=self._name, signal=signal, first=a, last=b, reason=reason) for a, b in spans])
