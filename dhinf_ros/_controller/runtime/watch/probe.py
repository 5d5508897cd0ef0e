"""The small random signal that is added to the commands while the model is in doubt."""

import zlib

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel
from dhinf_ros._controller.runtime.stages import Headroom

_RUN = 1.5  # holds for which a sign lasts on average; one that stayed for over two would tell nothing
_CLEAR = 4.0  # times the noise; a probe that shows so clearly settles a doubt within a few flips
_ENOUGH = 2.0  # times the noise; a longer hold would show more clearly, but turn less often
_OF_MISFIT = 0.5  # so that it disturbs the plant less than what raised the doubt
_FAINTEST = 0.1  # of the noise; an input whose largest probe shows less is left alone


class Probe:
    """A `Stage`. It is off until `size` is called, and again after `stop`.

    Attributes:
        hold: The samples for which each random sign lasts.
        added: What it added to the newest command, as (inputs,).
    """

    def __init__(self, model: ActiveModel, headroom: Headroom) -> None:
        regime = model.now
        own = regime.structure
        self._model = model
        self._headroom = headroom
        self._rng = np.random.default_rng(zlib.crc32(own.name.encode()))
        self.added = self._nothing = np.zeros(own.m)
        self._signs = self._rng.choice([-1.0, 1.0], own.m)
        self._amplitudes: Array | None = None
        self._has_turned = np.ones(own.m, dtype=bool)
        self._samples = 0
        self.allow(_thresholds.PROBE)

    @property
    def is_on(self) -> bool:
        """Whether the next command gets a probe."""
        return self._amplitudes is not None

    @property
    def reaches(self) -> Array:
        """Marks the inputs whose probe would show in the subsystem's own states."""
        return np.asarray(self._largest() * self._strengths(self.hold) > _FAINTEST)

    def allow(self, share: float) -> None:
        """Allow up to this `share` of each input's range, and choose the shortest hold at which that shows.

        A probe that is on keeps its hold, so that its test goes on.
        """
        self._share = share
        if self.is_on:
            return
        shortest = self._model.now.shortest_pulse
        longest = max(self._model.now.scales.response, shortest)
        holds = np.unique(np.geomspace(shortest, longest, 12).round().astype(int)).tolist()
        shown = [min(np.max(self._largest() * self._strengths(hold), initial=0), _ENOUGH) for hold in holds]
        self.hold: int = holds[int(np.argmax(shown))]

    def size(self, misfit: float, share: float) -> None:
        """Go on with this `share` of the amplitudes that suit a `misfit`, which is in units of the noise."""
        suited = max(_CLEAR, _OF_MISFIT * misfit) / (self._strengths(self.hold) + 1e-300)
        self._amplitudes = share * np.minimum(suited, self._largest()) * self.reaches

    def stop(self) -> None:
        """Add nothing from the next command on."""
        self._amplitudes = None
        self._headroom.probe = None

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`."""
        if self._amplitudes is None:
            self.added = self._nothing
            return command, ""
        if self._samples % self.hold == 0:
            self._has_turned = ~self._has_turned | (self._rng.random(len(command)) < 0.5)
            self._signs = np.where(self._has_turned, -self._signs, self._signs)
        self._samples += 1
        scales, own = self._model.now.scales, slice(len(command))
        self.added = self._signs * self._amplitudes
        room = np.array([scales.low[own] + self._amplitudes, scales.high[own] - self._amplitudes])
        self._headroom.probe = self.added, room
        return command + self.added, "probe"

    def _largest(self) -> Array:
        regime = self._model.now
        return self._share * regime.scales.ranges[: regime.structure.m]

    def _strengths(self, hold: int) -> Array:
        """The size that a probe of size 1 on each input has in the prediction, in units of the noise."""
        regime = self._model.now
        if regime.one_step is None:
            return np.zeros(regime.structure.m)
        pulse = regime.one_step.pulse
        wave = np.exp(1j * np.pi / (_RUN * hold) * np.arange(len(pulse)))
        return np.asarray(np.linalg.norm(np.tensordot(wave, pulse, 1), axis=0))
