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
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.detuner import Detuner
from dhinf_ros._controller.runtime.watch.effect import Effect
from dhinf_ros._controller.runtime.watch.evidence import PATIENCE, Evidence
from dhinf_ros._controller.runtime.watch.habit import Habit
from dhinf_ros._controller.runtime.watch.history import LONGEST, History
from dhinf_ros._controller.runtime.watch.probe import Probe

_FIRST_RETEST = 20  # response times, after which a cautious loop tests its plant again; each further wait doubles
_LONGEST_RETEST = 1000
_MOVE = 4  # response times of a planned move that are tested at a time
_WORSE = 3  # times the least misfit, for a swing that is smaller than the probe which would test it
_CALMED = 0.5  # of a swing's misfit; that of a load does not depend on the controller


class Remedies(NamedTuple):
    """What a loop can do about a doubt."""

    detuner: Detuner
    probe: Probe


@dataclass
class _Doubt:
    """Since this `sample`, before which the level of this `wish` was enough.

    If the loop has swung, that was at `swung_level` with `swung_misfit`. `misfit` is the largest so far, and
    `troubled` the last sample with an error beyond the noise. `retreat` has the samples at which a runaway began
    and at which the command was drawn back, if it was. It `is_held_back` once a robot's stall has been found.
    """

    sample: int
    wish: int
    swung_level: int | None = None
    swung_misfit: float = 0.0
    suspicion: str = ""
    misfit: float = 0.0
    troubled: int = 0
    retreat: tuple[int, int] | None = None
    is_held_back: bool = False


class Trust:
    """Call `review` a few times in each response time. It sets the detuner's wish and the probe.

    Attributes:
        alarm: Why control cannot work, if so. It stays.
        found: The last effect that was measured well, if any.
        overridden_at: The last sample in which someone else moved the inputs. No swing up to it is the loop's own.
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
        self.overridden_at = 0
        self._doubt: _Doubt | None = None
        self._evidence = Evidence(model, history)
        self._habit = Habit(history.response)
        self._level = self._level_since = self._retest_at = self._move_tested_at = 0
        self._retest = _FIRST_RETEST
        self._dropped_at = -math.inf
        self._swings: Counter[int] = Counter()  # how often the loop has swung by itself at each level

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
        now = self._history.count
        if self._detuner.level != self._level:
            self._level = self._detuner.level
            self._level_since = now
        self._evidence.note(is_troubled)
        misfit = self._history.misfit() if is_troubled or self._doubt else 0.0
        self._habit.pass_time(now, misfit)
        if self._doubt:
            self._weigh(self._doubt, misfit, is_troubled)
        elif self._detuner.wish and self._may_probe and now >= self._retest_at:
            self._doubt = _Doubt(now, self._detuner.wish)
        elif is_troubled:
            self._look_for_cause(misfit)
        if is_moving and not (self.found or self._doubt):
            self._test_move()
        if self._doubt and self._may_probe and not self.alarm:
            self._size_probe(self._doubt, misfit)
        else:
            self._probe.stop()

    def _size_probe(self, doubt: _Doubt, misfit: float) -> None:
        """A plant that has swung may be far stronger than the model, so its probe begins small."""
        level = doubt.wish if doubt.swung_level is None else self._detuner.wish
        growth = 2 ** ((self._history.count - doubt.sample) / self._history.response)
        share = min(self._model.now.caution.at(level).share * growth, 1)
        self._probe.size(misfit, share / np.max(self._detuner.stronger))

    def _test_move(self) -> None:
        """A planned move that the plant follows as it should bears the model out for free."""
        samples = _MOVE * self._history.response
        if self._history.count >= self._move_tested_at + samples:
            self._move_tested_at = self._history.count
            effect = self._evidence.unprobed(samples)
            if effect.is_settled(self._probe.reaches) and self._probe.reaches.any() and not effect.differs():
                self.found = effect

    def _look_for_cause(self, misfit: float) -> None:
        """Raise a doubt for a swing, or for an error that stays while a steady load does not explain it."""
        doubt = _Doubt(self._history.count, self._detuner.wish)
        evidence = self._evidence
        is_pinned = evidence.troubled >= self._history.response and self._habit.is_long(evidence.pinned)
        is_news = self._habit.is_news(misfit)
        if is_news and (place := self._swinging(misfit)) is not None:
            self._doubt = doubt
            self._on_swing(doubt, place, misfit)
        elif self._history.is_failing() and (is_pinned or (is_news and evidence.needs_a_moving_load())):
            self._doubt = doubt
            self._weigh(doubt, misfit, is_troubled=True)

    def _swinging(self, misfit: float) -> int | None:
        """The input that has swung at the present level, if the model cannot account for that."""
        history = self._history
        is_wide = history.pushed(PATIENCE * history.response).max() > _thresholds.PROBE
        if misfit < _thresholds.MISFIT * (1 if is_wide else _WORSE):
            return None
        return history.swinging(history.count - max(self._level_since, self.overridden_at))

    def _on_swing(self, doubt: _Doubt, place: int, misfit: float) -> None:
        if doubt.swung_level is None:
            doubt.swung_level = self._level
            doubt.swung_misfit = misfit
        if not self._may_detune:
            self.alarm = self.alarm or self._evidence.instability(place, self._level)
        elif (slower := max(self._model.now.caution.wide_level, self._level + 1)) <= self._slowest:
            self._detuner.wish = slower

    @property
    def _slowest(self) -> int:
        return len(self._model.now.caution.levels) - 1 if self._may_detune else 0

    def _weigh(self, doubt: _Doubt, misfit: float, is_troubled: bool) -> None:
        history, evidence = self._history, self._evidence
        age = history.count - doubt.sample
        doubt.misfit = max(doubt.misfit, misfit)
        doubt.troubled = history.count if is_troubled else doubt.troubled
        if self._may_detune:
            self._retreat(doubt)
        is_urgent = evidence.pinned >= history.response / 2 or evidence.runs_away() or evidence.looks_dead()
        if is_urgent and doubt.swung_level is None:
            self._probe.allow(_thresholds.URGENT_PROBE)
        if self.alarm or self._detuner.held is not None:
            return
        effect = evidence.with_probe(age, self._probe.hold) if self._may_probe else evidence.with_no_probe(age)
        suspicion = evidence.plainly_reversed() or (evidence.lost_actuator(effect) if effect else "")
        is_confirmed = suspicion and doubt.suspicion  # twice in a row
        doubt.suspicion = suspicion
        if is_confirmed and not evidence.may_be_held_back(effect if self._may_probe else None):
            self.alarm = suspicion
            return
        doubt.is_held_back |= bool(is_confirmed)
        if doubt.is_held_back:
            if history.has_relented() or not is_troubled:  # it has come free, and the window says nothing of it now
                self._end(doubt.wish)
            return

        swinging = self._swinging(misfit)
        has_passed = not self._detuner.wish and history.count - doubt.troubled > PATIENCE * history.response
        if effect and self._may_probe and effect.is_settled(self._probe.reaches):
            self._conclude(doubt, effect, misfit, swinging)
        elif age >= LONGEST * history.response or has_passed:
            if swinging is not None and self._level >= self._slowest:
                self.alarm = evidence.instability(swinging, self._level)
            self._conclude(doubt, None, misfit, swinging)
        elif swinging is not None:
            self._on_swing(doubt, swinging, misfit)
        elif self._may_drop(doubt) and evidence.has_regained_hold():
            self._dropped_at = history.count
            self._end(doubt.wish)

    def _may_drop(self, doubt: _Doubt) -> bool:
        """A doubt that comes back may be a slow swing, so that one is tested to its end."""
        is_first = doubt.sample - self._dropped_at > LONGEST * self._history.response
        return is_first and not self._detuner.wish and doubt.swung_level is None

    def _retreat(self, doubt: _Doubt) -> None:
        """Draw a command that the plant outruns back for a while. If the runaway ends with that, it was the cause."""
        history, evidence, detuner = self._history, self._evidence, self._detuner
        if doubt.retreat is None and evidence.is_outrun():
            doubt.retreat = history.count - evidence.troubled - history.response, history.count
            detuner.wish = self._slowest
            detuner.held = history.feedback_before(evidence.troubled)
        elif doubt.retreat and detuner.held is not None and history.count >= doubt.retreat[1] + history.response:
            detuner.held = None
            self.alarm = evidence.follows_in_reverse(*(history.count - sample for sample in doubt.retreat))

    def _conclude(self, doubt: _Doubt, effect: Effect | None, misfit: float, swinging: int | None) -> None:
        """End a doubt at the boldest level that suits the `effect`. With none, stay cautious if that has helped."""
        detuner = self._detuner
        has_calmed = misfit < _CALMED * doubt.swung_misfit
        if effect and self.found and effect.differs(self.found):
            self._swings.clear()
        if doubt.swung_level is not None and has_calmed:
            self._swings[doubt.swung_level] += 1
        wish = detuner.wish if has_calmed else doubt.wish
        if effect:
            self.found = effect
            level = self._level_for(effect)
            if level is None and swinging is not None and self._level >= self._slowest:
                self.alarm = self._evidence.endless(swinging)
            if effect.differs() and self._evidence.is_escaping():
                self.alarm = (
                    f"{self._model.now.structure.name} runs away from commands at their limits, unlike its model"
                )
            wish = self._slowest if level is None else level
            detuner.stronger = np.maximum(effect.gains * (self._probe.reaches & (wish > 0)), 1)
        self._end(wish)

        explained = doubt.misfit if doubt.swung_level is None else misfit
        self._habit.accept(0.0 if has_calmed else explained, self._evidence.pinned)
        self._retest_at = self._history.count + self._retest * self._history.response
        self._retest = min(2 * self._retest, _LONGEST_RETEST) if detuner.wish else _FIRST_RETEST

    def _end(self, wish: int) -> None:
        self._doubt = None
        self._detuner.wish = wish
        self._probe.stop()
        self._probe.allow(_thresholds.PROBE)

    def _level_for(self, effect: Effect) -> int | None:
        """The boldest that is stable for this plant with room to spare, and has not swung by itself twice."""
        caution = self._model.now.caution
        gain = (effect.gains + effect.errors)[self._probe.reaches].max() if effect.differs() else 0.0
        least = max((level + 1 for level, count in self._swings.items() if count > 1), default=0)
        levels = range(least, self._slowest + 1)
        return next((one for one in levels if caution.at(one).most_gain(effect.delay) >= _thresholds.ROOM * gain), None)
