"""One node's share of the closed loop's equations at points of the unit circle, on a few signals around it."""

from typing import NamedTuple

import numpy as np

from dhinf_ros._arrays import Array, selectors
from dhinf_ros._controller.local import Claim, LocalController
from dhinf_ros._identification.structure.richer import RicherModel
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._network.model import Structure
from dhinf_ros._solver.planning import Declared

_SIGNALS, _STATE, _MESSAGE = range(3)


class Equations(NamedTuple):
    """Matrices on the node's variables, each as (points, rows, variables).

    `controller` is zero where Theta is obeyed, in normalised units. `fitted` gives the w that the fitted model needs,
    `richer` (points, models, rows, variables) that for the richer model and then its rivals, and `z` the performance
    output. The true w may be `noise_factor` (points,) times smaller than the richer one. The `points` are complex.
    """

    controller: Array
    fitted: Array
    richer: Array
    z: Array
    noise_factor: Array
    points: Array


class LoopEquations:
    """The variables are each member's x and u, the states of Theta that those do not imply, and looping messages."""

    def __init__(self, part: LocalController, claim: Claim, plant: LocalPlant, models: list[RicherModel]) -> None:
        """`models` are the richer one and its rivals, if there is one."""
        self._part = part
        self._plant = plant
        self.name = plant.name
        self.models = models
        self._broadcasts = claim.messaging.broadcasts
        members = list(part.structures.values())
        own = plant.members[0].number
        variables = {}
        for j, (member, seen) in enumerate(zip(members, plant.members, strict=True)):
            users = plant.degrees[j] + 1
            variables[_SIGNALS, seen.number, -1] = member.n + member.m, users
            if not j:
                variables[_STATE, own, -1] = part.order - _implied(member), users if self._broadcasts else 1
            elif self._broadcasts:
                variables[_STATE, seen.number, -1] = part.receives[j - 1] - len(member.C) - _implied(member), users
            else:
                variables[_MESSAGE, own, seen.number] = part.sends[j - 1], 2
                variables[_MESSAGE, seen.number, own] = part.receives[j - 1], 2
        sizes = [size for size, _ in variables.values()]
        self.declared: Declared = list(variables), sizes, [users for _, users in variables.values()]
        self._picks = dict(zip(variables, selectors(*sizes), strict=True))
        signals = [self._picks[_SIGNALS, seen.number, -1] for seen in plant.members]
        self.is_x = np.vstack([rows[: one.n] for one, rows in zip(members, signals, strict=True)]).any(axis=0)
        self.is_input_of = {one.name: rows[one.n :].any(axis=0) for one, rows in zip(members, signals, strict=True)}
        self._is_own = np.vstack([rows for key, rows in self._picks.items() if key[1] == own]).any(axis=0)
        # Looping messages, and the state that makes them, are in the unit that the Lyapunov block shows.
        # Where y drives them far beyond it, so heavy a penalty would drown the rest in rounding error.
        outputs = len(part.structure.C)
        driven = np.abs(part.theta[: len(part.theta) - plant.m, -outputs:]) @ plant.members[0].y_unit[-outputs:]
        if not self._broadcasts:
            storage = part.proofs["gamma"].storage
            self._looping_unit = max(plant.z_unit / np.sqrt(storage[0, 0]), driven.max(initial=0) / 30)
        self.x_unit = plant.members[0].x_unit[-part.structure.n :]
        noise = np.maximum(models[0].noise, 1e-6 * self.x_unit) if models else self.x_unit
        self.noise_unit = noise * (self.x_unit / noise).max()  # in the noise's proportions, and no smaller than x_unit

    def at(self, z: Array, deviations: float) -> Equations:
        part = self._part
        plant = self._plant
        own = self._part.structure
        number = plant.members[0].number
        shift = z[:, None, None]

        def picked(*key: int) -> Array:
            rows = self._picks[key[0], key[1], key[2]]
            return np.broadcast_to(rows[:, None, :], (len(rows), len(z), rows.shape[1]))

        # Rows come first here, so that the parts of a vector are joined as everywhere else.
        x = {}
        u = {}
        acting = {}
        memory = {}
        xi = {}
        received = []
        sent = []
        for member, seen in zip(part.structures.values(), plant.members, strict=True):
            name = member.name
            x[name], u[name] = np.split(picked(_SIGNALS, seen.number, -1), [member.n])
            line = [u[name] * z[:, None] ** -lag for lag in range(member.past_inputs + 1)]
            acting[name] = line[member.delay]
            driving = np.concatenate([x[name], acting[name]])
            states = driving[:, None] * member.memory.bank.response(z).T[:, :, None]
            memory[name] = states.reshape(-1, *driving.shape[1:])
            if self._broadcasts or member is own:
                xi[name] = np.concatenate([picked(_STATE, seen.number, -1), *line[1:], memory[name]])
            if member is not own and self._broadcasts:
                received += [xi[name], _times(member.C, x[name])]
            elif member is not own:
                received.append(picked(_MESSAGE, seen.number, number))
                sent.append(picked(_MESSAGE, number, seen.number))

        state = picked(_STATE, number, -1)
        outputs = _times(part.theta, np.concatenate([xi[own.name], *received, _times(own.C, x[own.name])]))
        errors = [
            (state * z[:, None] - outputs[: len(state)]) / self._state_units(len(state))[:, None, None],
            (u[own.name] - outputs[len(outputs) - own.m :]) / plant.u_unit[:, None, None],
        ]
        if sent:
            errors.append((np.concatenate(sent) - outputs[part.order : len(outputs) - own.m]) / self._looping_unit)

        p = part.regressor.stack(lambda m: x[m.name], lambda m: memory[m.name], lambda m: acting[m.name])
        following = shift * x[own.name].swapaxes(0, 1)
        fitted = following - _times(part.models.center, p).swapaxes(0, 1)
        richer = [fitted]
        noise_factor = np.ones(len(z))
        if self.models:
            noise_factor = self.models[0].noise_factor(z, deviations)
            rows: dict[tuple[str, str], Array] = {}
            for name, member in part.structures.items():
                rows |= zip(
                    ((name, signal) for signal in member.states + member.inputs), [*x[name], *u[name]], strict=True
                )
            signals = np.stack([rows.get(one, np.zeros(state.shape[1:])) for one in self.models[0].signals], axis=1)
            richer = [following - model.response(z) @ signals for model in self.models]
        weighted = _times(own.known.z_direct, np.concatenate([*x.values(), u[own.name]]))
        weighted = weighted + _times(own.known.z_k, xi[own.name][part.order - own.known_size :])
        obeyed = np.concatenate(errors).swapaxes(0, 1)
        return Equations(obeyed, fitted, np.stack(richer, axis=1), weighted.swapaxes(0, 1), noise_factor, z)

    def effects(self, z: Array) -> Array:
        """(inputs,) The w that a unit of each input makes, as far as the controller answers it at these points.

        A command that is a sample off is wrong by its move, and this takes that move to the w that drives the next one.
        The neighbours stay at rest.
        """
        rows = self.at(z, 0.0)
        is_u = np.asarray(self.is_input_of[self.name])
        equations = np.concatenate([rows.controller, rows.fitted], axis=1)[:, :, self._is_own]
        of_w = np.linalg.inv(equations)[:, is_u[self._is_own], rows.controller.shape[1] :]
        moves = (1 - 1 / z)[:, None, None] * of_w
        around = np.abs(moves @ rows.fitted[:, :, is_u]).diagonal(axis1=1, axis2=2).max(axis=0)
        return np.asarray(around / (np.linalg.norm(moves, axis=2).max(axis=0) + 1e-300))

    def _state_units(self, size: int) -> Array:
        units = self._plant.members[0].x_unit
        free = self._part.order - self._part.structure.known_size
        return np.concatenate([units[:free] if self._broadcasts else np.full(free, self._looping_unit), units])[:size]


def _implied(member: Structure) -> int:
    """The delayed inputs and the memory follow from x and u."""
    return member.past_inputs * member.m + member.memory_size


def _times(matrix: Array, rows: Array) -> Array:
    return np.tensordot(matrix, rows, axes=1)
