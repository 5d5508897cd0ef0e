"""What a crooked actuator makes of a command, as straight pieces."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from dhinf_ros._arrays import Array

_Points = Annotated[list[float], Field(min_length=2, max_length=100)]


class ActuatorMap(BaseModel):
    """The input that `acts` at each of the `commands`. It never falls, and its steepest slope is 1.

    The first and the last piece go on beyond the log's range. A flat one of those is a saturation, and a flat piece
    between others is a dead band. The true slope may be off by the share `error`. Before the map, the actuator follows
    its command by at most `rate` in a sample, and a command that turns back first crosses the width `backlash`.
    """

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    commands: _Points
    acts: _Points
    error: Annotated[float, Field(ge=0)] = 0.0
    rate: Annotated[float, Field(gt=0)] | None = None
    backlash: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _rises(self) -> "ActuatorMap":
        ordered = len(self.commands) == len(self.acts) and (np.diff(self.commands) > 0).all()
        if not (ordered and self.slopes.min() >= 0 and self.slopes.max() > 0):
            raise ValueError("expected rising commands, and as many values that act, which rise and never fall")
        return self

    @property
    def slopes(self) -> Array:
        """Of each piece."""
        return np.diff(self.acts) / np.diff(self.commands)

    @cached_property
    def dead_bands(self) -> list[tuple[float, float, float]]:
        """The lowest and the highest command of each, and the input that acts in it."""
        flat = np.flatnonzero(self.slopes[1:-1] == 0) + 1
        return [(self.commands[piece], self.commands[piece + 1], self.acts[piece]) for piece in flat]

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The least and the most that can act."""
        return self.acts[0] if self.slopes[0] == 0 else -np.inf, self.acts[-1] if self.slopes[-1] == 0 else np.inf

    def acting(self, command: Array | float) -> Array:
        """What acts for commands of any shape. An infinite one gives an end of `reach`."""
        acts = np.interp(command, self.commands, self.acts)
        for end, beyond in ((0, np.minimum), (-1, np.maximum)):
            if slope := self.slopes[end]:
                acts = acts + slope * beyond(np.subtract(command, self.commands[end]), 0)
        return np.asarray(acts)

    def command_for(self, acting: float, upper_edge: bool = False) -> float:
        """The command whose effect is nearest. For the level of a dead band it is one of that band's edges."""
        acting = min(max(acting, self.reach[0]), self.reach[1])
        slopes = self.slopes
        rising = np.flatnonzero(slopes)
        starts = np.array(self.acts)[rising]
        piece = rising[max(int(np.searchsorted(starts, acting, "right" if upper_edge else "left")) - 1, 0)]
        return float(self.commands[piece] + (acting - self.acts[piece]) / slopes[piece])

    def __str__(self) -> str:
        traits = [f"has a dead band from {low:.3g} to {high:.3g}" for low, high, _ in self.dead_bands]
        if self.slopes[0] == 0:
            traits.append(f"saturates below {self.commands[1]:.3g}")
        if self.slopes[-1] == 0:
            traits.append(f"saturates above {self.commands[-2]:.3g}")
        if self.rate:
            traits.append(f"moves by at most {self.rate:g} in a sample")
        if self.backlash:
            traits.append(f"has a backlash of {self.backlash:g}")
        weakest = self.slopes[self.slopes > 0].min()
        if weakest < 0.8 or not traits:
            traits.append(f"is curved, with {weakest:.2g} of its steepest slope where it is weakest")
        return " and ".join(traits)


def through(maps: Mapping[str, ActuatorMap], inputs: Sequence[str], command: Array) -> Array:
    """What acts for commands (..., inputs), where some of the `inputs` have `maps`."""
    acting = np.array(command, dtype=float) if maps else command
    for place, name in enumerate(inputs if maps else ()):
        if name in maps:
            acting[..., place] = maps[name].acting(acting[..., place])
    return acting


def trailing(commands: Array, rate: float | None = None, backlash: float | None = None) -> Array:
    """Where an actuator is that follows `commands` (samples,) as in a map. After an unknown one it starts anew."""
    if rate is None and backlash is None:
        return commands
    longest, slack = rate or math.inf, (backlash or 0.0) / 2
    places = commands.tolist()
    for sample in range(1, len(places)):
        step = places[sample] - places[sample - 1]
        if math.isfinite(step):
            places[sample] = places[sample - 1] + math.copysign(min(max(abs(step) - slack, 0.0), longest), step)
    return np.array(places)
