"""What the test of `effect.py` says of a loop's present trouble: which windows it is put to, and what it rules out."""

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.watch.effect import Effect, effects_at, measured_effect
from dhinf_ros._controller.runtime.watch.history import History

PATIENCE = 2
"""The response times in which a sound loop has turned a step load round."""

_UNPROBED_PATIENCE = 3  # response times more, for which a lost actuator must stay the best explanation with no probe
_RECENT = 4  # response times
_LEAST_HOLDS = 4  # of the probe
_LEAST_ROWS = 10  # of the test, so that it can tell the noise
_PUSHED = 0.1  # of an input's range; friction may hide a probe, but seldom holds against so much
_WIDE = 0.9  # of an input's range
_REVERSED = -0.5  # an apparent gain
_OUTRUN = -1.5  # an apparent gain; a load that looks so dwarfs the actuator, so that easing off costs little
_MIRRORED = 0.15  # of the model's error, that reversed actuators may leave
_EXACTLY = 0.01  # the same; a step load that sends a command to its limit leaves more, as the command comes later
_FAR = 2  # times an output's range in the log
_STALL = 15.0  # seconds, for which a robot may be held back
_FAIRLY_SURE = 3.5  # standard errors


class Evidence:
    """A *trouble* is a stretch in which the outputs' error is beyond the noise. Call `note` at each review."""

    def __init__(self, model: ActiveModel, history: History) -> None:
        self._model = model
        self._history = history
        self._calm_until = self._free_until = 0

    def note(self, is_troubled: bool) -> None:
        """Take whether the error has lately been beyond the noise."""
        if not is_troubled:
            self._calm_until = self._history.count
        if not (is_troubled and self._history.at_limit().any()):
            self._free_until = self._history.count

    @property
    def troubled(self) -> int:
        """The samples for which the trouble has lasted."""
        return self._history.count - self._calm_until

    @property
    def pinned(self) -> int:
        """The samples of it for which an input has been at a limit."""
        return self._history.count - self._free_until

    def unprobed(self, samples: int) -> Effect:
        """What the actuators seem to have done in so many samples, if the load was steady."""
        return effects_at(self._history.signals(samples), delays=[0])[0]

    def needs_a_moving_load(self) -> bool:
        """Whether no step load explains the trouble. A step has settled by then, so the onset is left out."""
        response = self._history.response
        if self.troubled >= PATIENCE * response and self._pushes_on() and not self._history.has_turned():
            return self.unprobed(min(self.troubled - response, _RECENT * response)).differs() or self.runs_away()
        return self.runs_away()

    def _pushes_on(self) -> bool:
        """Whether feedback is moving an input by more than a probe would, or has moved it far. Else no probe is due."""
        history = self._history
        is_quick = history.pushed(history.response) > _thresholds.PROBE
        return bool((is_quick | (history.pushed(self.troubled) > 2 * _PUSHED)).any())

    def has_regained_hold(self) -> bool:
        """Whether the error has come down with no input at a limit. That is never so if a needed actuator is lost."""
        return self._history.has_turned() and self._history.has_relented() and not self._history.at_limit().any()

    def is_outrun(self) -> bool:
        """Whether the plant runs away from a command at its limit, far faster than that could hold it."""
        at_limit = self._history.at_limit()
        if not at_limit.any() or self.may_be_held_back(None):
            return False
        return bool((at_limit & self._mirrored(_OUTRUN, responses=0.5)).any())

    def plainly_reversed(self) -> str:
        """Names an actuator that needs no probe: a load would have had to mirror it exactly, into its limit too."""
        if self.pinned < self._history.response / 2:
            return ""
        effect = self.unprobed(self.troubled + self._history.response)
        is_exact = effect.unexplained < _EXACTLY and effect.roughness < _thresholds.MISFIT**2
        is_reversed = self._history.at_limit() & self._mirrored(_REVERSED) & is_exact
        return f"{self._name(int(is_reversed.argmax()))} acts in reverse" if is_reversed.any() else ""

    def runs_away(self) -> bool:
        """Whether an actuator has looked reversed for a response time."""
        return bool(self._mirrored(_REVERSED).any())

    def follows_in_reverse(self, since_calm: int, since_retreat: int) -> str:
        """Names an actuator that a load would have had to mirror, both on its way out and when it was drawn back."""
        effects = [self.unprobed(since_calm), self.unprobed(since_retreat + self._history.response // 2)]
        is_reversed = np.all([one.gains + 2 * one.errors < _OUTRUN for one in effects], axis=0)
        is_reversed &= effects[0].unexplained < _MIRRORED
        return f"{self._name(int(is_reversed.argmax()))} acts in reverse" if is_reversed.any() else ""

    def is_escaping(self) -> bool:
        """Whether the error is far beyond all that the log has seen, and still grows under a command at its limit."""
        regime, history = self._model.now, self._history
        if regime.noise_test is None or regime.noise_test.extent is None:
            return False
        spans = np.abs(regime.structure.C) @ np.ptp(regime.noise_test.extent[: regime.structure.n], axis=1)
        far = _FAR * (spans / regime.scales.output_noise).max()
        return self.pinned >= _RECENT * history.response and history.is_growing_beyond(far)

    def looks_dead(self) -> bool:
        """Whether feedback has moved an input far within this trouble, to no effect that shows."""
        response = self._history.response
        effect = self.unprobed(min(max(self.troubled - response, response), _RECENT * response))
        is_idle = effect.gains + 2 * effect.errors < 2 * _thresholds.DEAD
        return bool((is_idle & (self._history.pushed(self.troubled) > 2 * _PUSHED)).any())

    def _mirrored(self, gain: float, responses: float = 1) -> Array:
        """Marks the inputs that look reversed, to below this `gain`, in a trouble of at least so many `responses`.

        A load would have to have run away as the mirror image of the command. Any load looks so while it sets in.
        """
        response = self._history.response
        if self.troubled < responses * response:
            return np.zeros(self._model.now.structure.m, dtype=bool)
        effect = self.unprobed(self.troubled + response)
        return np.asarray((effect.gains + 2 * effect.wary_errors < gain) & (effect.unexplained < _MIRRORED))

    def with_probe(self, age: int, hold: int) -> Effect | None:
        """The effect after `age` samples of a probe with this `hold`, if they are enough."""
        least = max(_LEAST_HOLDS * hold, _LEAST_ROWS * self._model.now.caution.delay_unit)
        # What raised the doubt may drown the probe at first, so the later half is tested alone too.
        windows = [self._history.signals(samples, hold) for samples in (age, age // 2) if samples >= least]
        return min(map(measured_effect, windows), key=lambda one: one.wary_errors.prod(), default=None)

    def with_no_probe(self, age: int) -> Effect | None:
        """The effect after `age` samples of doubt, if they are enough and it explains them."""
        response = self._history.response
        if age < _UNPROBED_PATIENCE * response:
            return None
        # The onset may hold a load's step, and is left out unless the whole of it looks like a runaway.
        effect = self.unprobed(max(self.troubled + (response if self.runs_away() else -response), age))
        return effect if effect.unexplained < _thresholds.UNEXPLAINED else None

    def lost_actuator(self, effect: Effect) -> str:
        """Names one that does next to nothing, or the opposite, while the loop fails at its job."""
        history = self._history
        gains, errors = effect.gains, effect.wary_errors
        if gains.min() >= _thresholds.DEAD or not history.is_failing() or history.has_relented():
            return ""
        is_mirrored = self._mirrored(_REVERSED)  # a load seldom is, so less evidence will do
        is_off = 1 - gains > np.where(is_mirrored, _FAIRLY_SURE, _thresholds.SURE) * errors
        is_reversed = is_off & (gains + np.where(is_mirrored, 0, 2 * errors) < -_thresholds.DEAD)
        is_needed = history.at_limit() | (history.pushed(self.troubled) > _PUSHED)
        is_dead = is_off & is_needed & (gains < _thresholds.DEAD) & (gains + 2 * errors < 2 * _thresholds.DEAD)
        for place in np.flatnonzero(is_reversed | is_dead).tolist():
            return self._name(place) + (
                " acts in reverse" if is_reversed[place] else " has no effect, or a sensor is stuck"
            )
        return ""

    def may_be_held_back(self, effect: Effect | None) -> bool:
        """Whether the trouble may be a robot's passing stall, for which its followers wait.

        A robot that stalls on its way looks reversed, so only the probe's `effect` can rule that out.
        """
        regime = self._model.now
        is_brief = self.troubled * regime.structure.sample_time < _STALL
        is_reversed = (
            effect is not None and (effect.gains + _FAIRLY_SURE * effect.wary_errors < -_thresholds.DEAD).any()
        )
        return regime.keeps_time and is_brief and not is_reversed

    def instability(self, place: int, level: int) -> str:
        """Says so if the swing of this input, at this level of caution, is the loop's own by the signals alone.

        A load that swings looks like a plant that is just on the edge of stability, and no further.
        """
        window = _RECENT * self._history.response
        effect = measured_effect(self._history.signals(window))
        limit = self._model.now.caution.at(level).most_gain(effect.delay)
        is_beyond = effect.unexplained < _thresholds.UNEXPLAINED and effect.gains[place] > _thresholds.ROOM * limit
        return self.endless(place) if is_beyond or self._history.pushed(window)[place] > _WIDE else ""

    def endless(self, place: int) -> str:
        """The alarm for a swing of this input."""
        return f"{self._name(place)} swings without end, so the loop is no longer stable"

    def _name(self, place: int) -> str:
        own = self._model.now.structure
        return f"{own.name}/{own.inputs[place]}"
