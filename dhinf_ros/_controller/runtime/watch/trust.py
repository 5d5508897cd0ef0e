"""How far a running loop trusts its model: when it doubts it, what it does then, and when it gives up.

A loop that swings or fails at its job raises a *doubt*. That lasts until the one test of `effect.py` has told a load
from a changed plant. docs/faults.md describes the rules.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.detuner import Detuner
from dhinf_ros._controller.runtime.watch.effect import Effect, effect_at, measured_effect
from dhinf_ros._controller.runtime.watch.history import LONGEST, History
from dhinf_ros._controller.runtime.watch.probe import Probe

# In response times:
_PATIENCE = 2  # in which a sound loop has turned a step load round
_UNPROBED_PATIENCE = 3  # more, for which a lost actuator must stay the best explanation if there is no probe
_FIRST_REVIEW = 20  # after which a cautious loop tests its plant again; each further wait is twice as long
_FIRST_TRUCE = 60  # for which a misfit that was explained raises no doubt; each further one is four times as long
_LONGEST_WAIT = 1000
_FORGETTING = 100  # in which the size of a load that has gone is forgotten

_LEAST_HOLDS = 4  # of the probe, as a load may match a few of them by luck
_LEAST_ROWS = 10  # of the test, so that it can tell the noise
_NEWS = 2.0  # times the misfit that was last explained
_CALMED = 0.5  # of a swing's misfit; that of a load does not depend on the controller
_PUSHED = 0.1  # of an input's range; friction may hide a probe, but seldom holds against so much
_MIRRORED = 0.15  # of the model's error, that reversed actuators may leave
_OUTRUN = -1.5  # an apparent gain; a load that looks so dwarfs the actuator, so that easing off costs little
_FAIRLY_SURE = 3.5  # standard errors
_WIDE = 0.9  # of an input's range


class Remedies(NamedTuple):
    """What a loop can do about a doubt."""

    detuner: Detuner
    probe: Probe


@dataclass
class _Doubt:
    """Since this `sample`, before which the level of this `wish` was enough.

    If the loop has swung, that was at `swung_level` with `swung_misfit`. `misfit` is the largest so far, and
    `troubled` the last sample with an error beyond the noise. It `is_outrun` once the loop has eased off.
    """

    sample: int
    wish: int
    swung_level: int | None = None
    swung_misfit: float = 0.0
    suspicion: str = ""
    misfit: float = 0.0
    troubled: int = 0
    is_outrun: bool = False


class Trust:
    """Call `review` a few times in each response time. It sets the detuner's wish and the probe.

    Attributes:
        alarm: Why control cannot work, if so. It stays.
        found: The last effect that was measured well, if any.
    """

    def __init__(self, model: ActiveModel, history: History, remedies: Remedies) -> None:
        runtime = model.now.network.keys.runtime
        self._model = model
        self._history = history
        self._detuner, self._probe = remedies
        self._may_detune = runtime.on_model_change == "cautious"
        self._may_probe = runtime.probe and runtime.on_model_change != "warn" and bool(self._probe.reaches.any())
        self.alarm = ""
        self.found: Effect | None = None
        self._doubt: _Doubt | None = None
        self._level = self._level_since = self._troubled_since = self._free_until = self._reviewed = 0
        self._explained_misfit = self._explained_at_limit = 0.0
        self._truce_until = self._next_review = math.inf
        self._truces = self._reviews = 0
        self._swings: Counter[int] = Counter()

    @property
    def is_in_doubt(self) -> bool:
        """Whether the test is under way."""
        return self._doubt is not None

    def review(self, is_troubled: bool, is_moving: bool) -> None:
        """Take stock.

        Args:
            is_troubled: Whether the outputs' error has lately been beyond the noise.
            is_moving: Whether a plan has moved the inputs since the last review.
        """
        history = self._history
        now = history.count
        if self._detuner.level != self._level:
            self._level = self._detuner.level
            self._level_since = now
        if not is_troubled:
            self._troubled_since = now
        if not (is_troubled and history.at_limit().any()):
            self._free_until = now
        misfit = history.misfit() if is_troubled or self._doubt else 0.0
        self._forget(misfit, now)
        if self._doubt:
            self._weigh(self._doubt, misfit, is_troubled)
        elif is_troubled:
            self._look_for_cause(misfit)
        elif is_moving and not self._level:
            self._note_move()
        if not self._doubt and self._detuner.wish and self._may_probe and now >= self._next_review:
            self._doubt = _Doubt(now, self._detuner.wish)
        if self._doubt and self._may_probe and not self.alarm:
            # The plant may be far stronger than the model, so a cautious loop begins with a small probe.
            growth = 2 ** ((now - self._doubt.sample) / history.response)
            level = self._doubt.wish if self._doubt.swung_level is None else self._detuner.wish
            self._probe.size(misfit, min(self._model.now.caution.at(level).share * growth, 1))
        else:
            self._probe.stop()

    def _forget(self, misfit: float, now: int) -> None:
        if now >= self._truce_until:
            self._explained_misfit = self._explained_at_limit = 0.0
            self._truce_until = math.inf
        if misfit < self._explained_misfit / _NEWS:
            self._explained_misfit *= math.exp((self._reviewed - now) / (_FORGETTING * self._history.response))
        self._reviewed = now

    def _look_for_cause(self, misfit: float) -> None:
        """Raise a doubt for a swing, or for an error that stays while a steady load does not explain the signals."""
        history = self._history
        now = history.count
        is_news = misfit > _NEWS * self._explained_misfit
        if is_news and (place := self._swinging(misfit)) is not None:
            self._doubt = _Doubt(now, self._detuner.wish)
            self._on_swing(self._doubt, place, misfit)
        elif history.is_failing():
            is_pinned = now - self._free_until > _NEWS * self._explained_at_limit
            is_overdue = is_news and now - self._troubled_since >= _PATIENCE * history.response
            # A step load has come and settled by then, so its onset is left out.
            since_onset = max(now - self._troubled_since - history.response, 2)
            is_unexplained = is_overdue and _differs(self._unprobed(min(since_onset, 4 * history.response)))
            if is_pinned or is_unexplained or (is_news and self._mirrored(-0.5, 1).any()):
                self._doubt = _Doubt(now, self._detuner.wish)

    def _note_move(self) -> None:
        """A move that the plant follows with no trouble tests the model for free."""
        effect = self._unprobed(2 * self._history.response)
        if _is_settled(effect, effect.errors < np.inf) and not _differs(effect):
            self.found = effect

    def _unprobed(self, samples: int) -> Effect:
        return effect_at(self._history.signals(samples), delay=0)

    def _swinging(self, misfit: float) -> int | None:
        """The input that has swung at the present level, if the model cannot account for that."""
        if misfit < _thresholds.MISFIT:
            return None
        return self._history.swinging(self._history.count - self._level_since)

    def _on_swing(self, doubt: _Doubt, place: int, misfit: float) -> None:
        if doubt.swung_level is None:
            doubt.swung_level = self._level
            doubt.swung_misfit = misfit
        caution = self._model.now.caution
        if not self._may_detune:
            self._stop_if_unstable(place)
        elif (slower := max(caution.wide_level, self._level + 1)) < len(caution.levels):
            self._detuner.wish = slower

    def _stop_if_unstable(self, place: int) -> None:
        """A load that swings looks like a plant that is just on the edge of stability, and no further."""
        history = self._history
        window = 4 * history.response
        effect = measured_effect(history.signals(window))
        limit = self._model.now.caution.at(self._level).most_gain(effect.delay)
        is_beyond = effect.unexplained < _thresholds.UNEXPLAINED and effect.gains[place] > _thresholds.ROOM * limit
        if is_beyond or history.pushed(window)[place] > _WIDE:
            self.alarm = self._endless(place)

    def _weigh(self, doubt: _Doubt, misfit: float, is_troubled: bool) -> None:
        history = self._history
        age = history.count - doubt.sample
        doubt.misfit = max(doubt.misfit, misfit)
        doubt.troubled = history.count if is_troubled else doubt.troubled
        has_passed = not self._detuner.wish and history.count - doubt.troubled > _PATIENCE * history.response
        if not doubt.is_outrun and (history.at_limit() & self._mirrored(_OUTRUN, 0.5)).any():
            self._ease_off(doubt)
            return
        swinging = self._swinging(misfit)
        effect = self._effect(age)
        suspicion = self._lost_actuator(effect) if effect else ""
        if suspicion and doubt.suspicion:  # twice in a row
            self.alarm = suspicion
        doubt.suspicion = suspicion
        if effect and self._may_probe and _is_settled(effect, self._probe.reaches):
            self._conclude(doubt, effect, misfit, swinging)
        elif age >= LONGEST * history.response or has_passed:
            if swinging is not None and self._level >= len(self._model.now.caution.levels) - 1:
                self._stop_if_unstable(swinging)
            self._conclude(doubt, None, misfit, swinging)
        elif swinging is not None:
            self._on_swing(doubt, swinging, misfit)

    def _ease_off(self, doubt: _Doubt) -> None:
        """The plant runs away from a command at its limit. Slow down, and begin the test anew with a larger probe."""
        doubt.is_outrun = True
        doubt.sample = self._history.count
        self._probe.allow(_thresholds.PROBE_AT_LIMIT)
        if self._may_detune:
            self._detuner.wish = len(self._model.now.caution.levels) - 1

    def _effect(self, age: int) -> Effect | None:
        """What the test says after so many samples of doubt, if they are enough."""
        history = self._history
        if self._may_probe:
            least = max(_LEAST_HOLDS * self._probe.hold, _LEAST_ROWS * self._model.now.caution.delay_unit)
            # What raised the doubt may drown the probe at first, so the later half is tested alone too.
            windows = [history.signals(samples, self._probe.hold) for samples in (age, age // 2) if samples >= least]
            effects = [measured_effect(window) for window in windows]
            return min(effects, key=lambda one: np.prod(one.errors), default=None)
        if age < _UNPROBED_PATIENCE * history.response:
            return None
        troubled = history.count - self._troubled_since
        # The onset may hold a load's step, and is left out unless the whole of it looks like a runaway.
        samples = troubled + history.response if self._mirrored(-0.5, 1).any() else troubled - history.response
        effect = self._unprobed(max(samples, age))
        return effect if effect.unexplained < _thresholds.UNEXPLAINED else None

    def _lost_actuator(self, effect: Effect) -> str:
        """One that does next to nothing, or the opposite, while the loop fails at its job."""
        history = self._history
        if not history.is_failing() or history.has_relented():
            return ""
        gains, errors = effect.gains, effect.errors
        troubled = history.count - self._troubled_since + 1
        is_mirrored = self._mirrored(-0.5, 1)  # a load seldom is, so less evidence will do
        is_off = 1 - gains > np.where(is_mirrored, _FAIRLY_SURE, _thresholds.SURE) * errors
        is_reversed = is_off & (gains + np.where(is_mirrored, 0, 2 * errors) < -_thresholds.DEAD)
        is_needed = history.at_limit() | (history.pushed(troubled) > _PUSHED)
        is_dead = is_off & is_needed & (gains < _thresholds.DEAD) & (gains + 2 * errors < 2 * _thresholds.DEAD)
        for place in np.flatnonzero(is_reversed | is_dead).tolist():
            return self._name(place) + (" acts in reverse" if is_reversed[place] else " has no effect")
        return ""

    def _mirrored(self, gain: float, responses: float) -> Array:
        """Marks the inputs that look reversed, to below this `gain`, in a trouble of at least so many `responses`.

        A load would have to have run away as the mirror image of the command. Any load looks so while it sets in.
        """
        history = self._history
        troubled = history.count - self._troubled_since
        if troubled < responses * history.response:
            return np.zeros(len(self._probe.added), dtype=bool)
        effect = self._unprobed(troubled + history.response)
        return np.asarray((effect.gains + 2 * effect.errors < gain) & (effect.unexplained < _MIRRORED))

    def _conclude(self, doubt: _Doubt, effect: Effect | None, misfit: float, swinging: int | None) -> None:
        """End a doubt at the boldest level that suits the `effect`, or if none was found, the swing."""
        now, detuner = self._history.count, self._detuner
        has_calmed = doubt.swung_level is not None and misfit < _CALMED * doubt.swung_misfit
        if effect and self.found and _differs(effect, self.found):
            self._swings.clear()
        if doubt.swung_level is not None and has_calmed:
            self._swings[doubt.swung_level] += 1
        wish = detuner.wish
        if effect:
            self.found = effect
            wish = self._level_for(effect, swinging)
        elif not has_calmed:
            wish = doubt.wish
        detuner.wish = wish if self._may_detune else 0
        detuner.stronger = np.maximum(effect.gains, 1) if effect and detuner.wish else np.ones(len(detuner.stronger))
        self._doubt = None
        self._probe.allow(_thresholds.PROBE)

        self._explained_at_limit = max(self._explained_at_limit, now - self._free_until)
        if not has_calmed:
            self._explained_misfit = max(self._explained_misfit, doubt.misfit if doubt.swung_level is None else misfit)
        if self._truce_until == math.inf:
            self._truce_until = now + self._wait(_FIRST_TRUCE * 4**self._truces)
            self._truces += 1
        self._next_review = now + self._wait(_FIRST_REVIEW * 2**self._reviews)
        self._reviews = self._reviews + 1 if detuner.wish else 0

    def _wait(self, responses: int) -> int:
        return min(responses, _LONGEST_WAIT) * self._history.response

    def _level_for(self, effect: Effect, swinging: int | None) -> int:
        """The boldest that is stable for this plant with room to spare, and has not swung by itself twice."""
        levels = self._model.now.caution.levels
        reaches = self._probe.reaches
        gain = (effect.gains + effect.errors)[reaches].max() if _differs(effect) else 0.0
        least = max((level + 1 for level, count in self._swings.items() if count > 1), default=0)
        for level in range(least, len(levels) if self._may_detune else 1):
            if levels[level].most_gain(effect.delay) >= _thresholds.ROOM * gain:
                return level
        if swinging is not None and (self._level >= len(levels) - 1 or not self._may_detune):
            self.alarm = self._endless(swinging)
        return len(levels) - 1

    def _endless(self, place: int) -> str:
        return f"{self._name(place)} swings without end, so the loop is no longer stable"

    def _name(self, place: int) -> str:
        own = self._model.now.structure
        return f"{own.name}/{own.inputs[place]}"

    def finding(self) -> str:
        """What was last found, in words, if that differs from the model."""
        if self.found is None or not _differs(self.found):
            return ""
        regime, found = self._model.now, self.found
        place = int(np.argmax(np.abs(found.gains - 1) / found.errors))
        later = found.delay * regime.caution.delay_unit * regime.structure.sample_time
        return f"{self._name(place)} has {found.gains[place]:.2g} times its logged effect" + (
            f", and acts {later:g} s later" if later else ""
        )


def _is_settled(effect: Effect, judged: Array) -> bool:
    """Whether all the `judged` inputs clearly act, and in the right direction."""
    least = np.maximum(_thresholds.SURE * effect.errors, _thresholds.DEAD)
    return bool((effect.gains > least)[judged].all())


def _differs(effect: Effect, other: Effect | None = None) -> bool:
    """Whether it clearly differs from the `other`, or else from the model, by more than any fit may."""
    gains, errors, delay = (other.gains, other.errors, other.delay) if other else (1.0, 0.0, 0)
    allowed = np.maximum(
        _thresholds.BORNE_OUT * np.abs(gains), _thresholds.WITHIN_NOISE * np.hypot(effect.errors, errors)
    )
    return effect.delay != delay or bool((np.abs(effect.gains - gains) > allowed).any())
