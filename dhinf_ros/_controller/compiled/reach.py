"""What a plant can do at most, by its log, its fitted model and its actuators. A reading beyond that is not true."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.scales import Scales
from dhinf_ros._controller.local import LocalController
from dhinf_ros._network.model import Subsystem

_ORDINARY = 2.0  # times what the inputs can do in a sample; a load may be as strong as they are, and against them
_HARDEST_PUSH = 10.0  # times a state's range in the log, within one sample
_STRONGEST_LOAD = 20.0  # times all that the inputs and the logged states contribute to a state's change


@dataclass(frozen=True)
class Reach:
    """Sizes are infinite where nothing is known, as for a model that was given.

    Attributes:
        ordinary: For each state, a jump after which the reading may well stand still, as (states,).
        utmost: For each state, the largest change in one sample that a push can make, as (states,).
        states: The lowest and the highest value at which each state may be found, as (2, states).
        exogenous: The same for each exogenous signal, as (2, signals).
    """

    ordinary: Array
    utmost: Array
    states: Array
    exogenous: Array


def reach_of(subsystem: Subsystem, part: LocalController, scales: Scales) -> Reach:
    """That of the part's own subsystem."""
    own, test, regressor = part.structure, part.noise_test, part.regressor
    anywhere = np.array([[-np.inf], [np.inf]])
    states = np.tile(anywhere, own.n)
    exogenous = np.tile(anywhere, len(subsystem.keys.exogenous))
    # A vehicle's odometry has a test of its own, on its pose.
    if test is None or test.extent is None or subsystem.vehicle:
        return Reach(states[1], states[1], states, exogenous)

    def effects_of(signals: list[tuple[str, str]]) -> Array:
        """How a unit of each, held for long, adds to the next states, as (states, signals)."""
        return np.asarray(part.models.center @ regressor.held(signals))

    inputs = [(name, signal) for name, member in part.structures.items() for signal in member.inputs]
    of_inputs = np.abs(effects_of(inputs)) @ scales.ranges
    logged = test.extent[: own.n].T
    spans = logged[1] - logged[0]
    utmost = _HARDEST_PUSH * np.maximum(spans, of_inputs)
    utmost[utmost == 0] = np.inf

    # A signal is out of bounds where its effect on some state would dwarf all else that acts on that state.
    pull = np.abs(np.eye(own.n) - effects_of([(own.name, state) for state in own.states]))
    strongest = _STRONGEST_LOAD * (of_inputs + pull @ spans)
    sides = np.array([[-1], [1]])
    if scales.is_limited:
        is_open = [state not in subsystem.keys.limits and state not in subsystem.keys.angles for state in own.states]
        states = np.where(is_open, logged + sides * _furthest(strongest, pull), states)
    if list(part.exogenous) == subsystem.keys.exogenous:
        means = test.origin[regressor.size :][: len(part.exogenous)]
        exogenous = means + sides * _furthest(strongest, np.abs(_exogenous_effects(part)))
    # A coarse sensor may repeat itself while the plant comes back from a push within the log's range.
    is_coarse = np.ones(own.n, dtype=bool) if test.longest_repeat is None else test.longest_repeat > 1
    return Reach(np.maximum(_ORDINARY * of_inputs, is_coarse * spans), utmost, states, exogenous)


def _furthest(strongest: Array, effects: Array) -> Array:
    """For each column of `effects` (states, signals), the size at which it first passes `strongest` (states,)."""
    is_bound = (effects > 0) & (strongest[:, None] > 0)
    sizes = np.divide(strongest[:, None], effects, out=np.full(effects.shape, np.inf), where=is_bound)
    return np.asarray(sizes.min(axis=0))


def _exogenous_effects(part: LocalController) -> Array:
    """How a unit of each exogenous signal, held for long, adds to the next states, as (states, signals)."""
    assert part.noise_test is not None
    bank, identity = part.structure.memory.bank, np.eye(len(part.exogenous))
    held = np.vstack([identity, np.kron(identity, bank.at_rest[:, None])])
    return np.asarray(part.noise_test.models.center[:, part.regressor.size :][:, : len(held)] @ held)
