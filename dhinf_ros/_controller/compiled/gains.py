"""Theta, cut into the parts that a step multiplies by."""

from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array, spans
from dhinf_ros._controller.local import LocalController

_MAIN = 0.5  # of the strongest integrator's gain on an input; a weaker one goes on holding its output with other inputs
_HELD_SAMPLES = 3  # for which an integrator is raised to see what it does, as its effect may pass a delay


@dataclass(frozen=True)
class Gains:
    """Theta maps v = (xi, s, y) to (xi+, o, u), where s holds the messages received and o those sent.

    Attributes:
        sending: The rows that give o, as (o, v).
        by_missing: The rows that give (xi+, u), by the neighbours whose message is missing. Fewer come first.
        has_loops: Whether o depends on s, so that a sample needs several exchanges.
        pushes: By member, how its integrators drive u, as (inputs, integrators). The subsystem's own come first.
        heard: Where each neighbour's message lies in v.
        sent: Where the message to each neighbour lies in o.
        y: Where y lies in v.
        known: Where the known states lie in xi, and `integrators` where the first of them do.
    """

    sending: Array
    by_missing: dict[frozenset[str], Array]
    has_loops: bool
    pushes: dict[str, Array]
    heard: dict[str, slice]
    sent: dict[str, slice]
    y: slice
    known: slice
    integrators: slice

    def without(self, missing: set[str]) -> Array:
        """The rows that give (xi+, u) when these neighbours' messages are missing."""
        for covered, gain in self.by_missing.items():
            if covered >= missing:
                return gain
        return self.by_missing[frozenset()]


def gains_of(part: LocalController) -> Gains:
    """Those of one subsystem's controller."""
    own, order = part.structure, part.order
    _, *heard, y = spans([order, *part.receives, len(own.C)])
    messages = slice(order, order + sum(part.sends))
    sending = part.theta[messages].copy()
    by_missing = {
        frozenset(missing): np.delete(part.thetas[missing], messages, axis=0)
        for missing in sorted(part.thetas, key=len)
    }
    known = slice(order - own.known_size, order)
    integrators = slice(known.start, known.start + len(own.integrators))
    if part.group:
        pushes = _main_pushes(part)
    else:
        pushes = {own.name: _integrator_effect(by_missing[frozenset()][:, :order], integrators)}
    return Gains(
        sending=sending,
        by_missing=by_missing,
        has_loops=bool(sending[:, order : y.start].any()),
        pushes=pushes,
        heard=dict(zip(own.neighbors, heard, strict=True)),
        sent=dict(zip(own.neighbors, spans(part.sends), strict=True)),
        y=y,
        known=known,
        integrators=integrators,
    )


def _integrator_effect(gain: Array, integrators: slice) -> Array:
    """How u moves, as (inputs, integrators), when those are raised and held. `gain` maps xi to (xi+, u)."""
    update, output = np.split(gain, [gain.shape[1]])
    count = integrators.stop - integrators.start
    state = np.zeros((len(update), count))
    effect = np.zeros((len(output), count))
    for _ in range(_HELD_SAMPLES):
        state[integrators] = np.eye(count)
        effect += output @ state
        state = update @ state
    return effect


def _main_pushes(part: LocalController) -> dict[str, Array]:
    """Each member's integrators' gain on u, as (inputs, integrators), without those that hardly drive an input."""
    rows = part.theta[len(part.theta) - part.structure.m :]
    pushes = {}
    for (name, member), span in zip(part.structures.items(), spans([part.order, *part.receives]), strict=True):
        weights = [weight for _, weight in member.integrators]
        pushes[name] = rows[:, span][:, : len(weights)] / weights
    strongest = np.abs(np.hstack(list(pushes.values()))).max(axis=1, initial=0, keepdims=True)
    return {name: push * (np.abs(push) >= _MAIN * strongest) for name, push in pushes.items()}
