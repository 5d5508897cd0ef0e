"""The loads that the signals under `feedforward` put on a subsystem, as the arrays that a step needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros import _thresholds
from dhinf_ros._arrays import MEAN_SIZE, Array
from dhinf_ros._controller.compiled.plan_model import PlanModel
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._identification.effects import Effect
from dhinf_ros._network.memory import all_pole
from dhinf_ros._network.model import Network

OUTLOOK = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24, 29, 35, 42, 50, 60, 72, 86, 103, 120])
"""The samples from now at which a signal's *outlook* has its expected values. A message holds these."""

_POLES = (0.0, 0.3, 0.5, 0.7, 0.85, 0.92, 0.96, 0.98)  # of the filters that may smooth a signal
_JITTER = 0.6 * _thresholds.JITTER  # beside the feedback's own, that makes a sixth more
_FADED = 1e-3


@dataclass(frozen=True)
class Feeds:
    """One for each of the `effects`.

    Attributes:
        sources: For each, the subsystem that measures it, and its place among that one's `feedforward`.
        steps: The load from now on, after a step in the newest value, as (feeds, samples, states).
        of_outlook: The load's changes after 1, 2, ... samples, for an outlook less its first value,
            as (feeds, samples, states, outlook).
    """

    effects: list[Effect]
    sources: list[tuple[str, int]]
    steps: Array
    of_outlook: Array


def effects_of(part: LocalController) -> Sequence[Effect]:
    """Those of all measured disturbances on this subsystem."""
    return _effects_in_the_set(part) if part.effects is None else part.effects


def used_effects(network: Network, part: LocalController) -> list[Effect]:
    """Those of the signals that this network file feeds forward, if they help."""
    around = {name: network.subsystems[name].keys.feedforward for name in part.structures}
    return [one for one in effects_of(part) if one.share and one.signal in around.get(one.subsystem, ())]


def _effects_in_the_set(part: LocalController) -> list[Effect]:
    """Under a hard bound, and in a file that holds none of its own, they are the model's columns."""
    test, own = part.noise_test, part.structure
    if test is None:
        return []
    bank, count = own.memory.bank, len(part.exogenous)
    columns = test.models.center[:, part.regressor.size :]
    remembered = bank.states(np.ones((1, bank.settling(_FADED) + 1)))
    effects = []
    for place, signal in enumerate(part.exogenous):
        steps = columns[:, place] + remembered.T @ columns[:, count + bank.order * place :][:, : bank.order].T
        mean = test.origin[part.regressor.size + place]
        effects.append(Effect(subsystem=own.name, signal=signal, mean=mean, steps=steps.tolist()))
    return effects


def feeds_of(network: Network, effects: list[Effect], model: PlanModel, scales: Scales, ahead: int) -> Feeds:
    """For a plan that looks so many samples `ahead`."""
    name = next(iter(model.y))
    answers = [_calm_steps(one, model, scales) for one in effects]
    length = max(ahead + 2, *map(len, answers))
    steps = np.array([np.pad(one, [(0, length + 1 - len(one)), (0, 0)], "edge") for one in answers])
    # A neighbour's values come a sample late.
    late = np.array([own[int(one.subsystem != name) :][:length] for own, one in zip(steps, effects, strict=True)])

    hats = np.array([np.interp(np.arange(ahead + 1), OUTLOOK, one) for one in np.eye(len(OUTLOOK))])
    lags = np.arange(ahead)[:, None] - np.arange(ahead)
    pulses = np.diff(steps, axis=1, prepend=0)[:, lags.clip(0)] * (lags >= 0)[..., None]
    sources = [(one.subsystem, network.subsystems[one.subsystem].keys.feedforward.index(one.signal)) for one in effects]
    return Feeds(effects, sources, late, np.einsum("fjis,oi->fjso", pulses, np.diff(hats)))


def _calm_steps(effect: Effect, model: PlanModel, scales: Scales) -> Array:
    """Its steps, smoothed as little as keeps the signal's noise from making the commands jitter."""
    first = len(model.weights)
    of_loads = np.diff(model.steps[:, first : first + len(scales.ranges), len(model.tracked) :], axis=0, prepend=0)
    for pole in _POLES:
        fading = round(np.log(_FADED) / np.log(max(pole, _FADED)))
        steps = np.pad(effect.steps, [(0, fading), (0, 0)], "edge")
        steps = (1 - pole) * all_pole(np.array([1, -pole]), steps.T).T
        length = len(steps) + len(of_loads) + 2
        moves = np.fft.rfft(np.diff(steps, 2, axis=0, prepend=np.zeros((2, steps.shape[1]))), length, axis=0)
        answers = np.fft.irfft(np.einsum("fis,fs->fi", np.fft.rfft(of_loads, length, axis=0), moves), length, axis=0)
        if (MEAN_SIZE * effect.noise * np.linalg.norm(answers, axis=0) <= _JITTER * scales.ranges).all():
            break
    return np.asarray(steps)
