"""Closing a loop from the nodes' Thetas and the network's keys alone, with none of the product's code."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from benchmarks.drawn_networks import Model, Term
from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import LocalController

_ANGLES = np.concatenate([np.geomspace(1e-4, 0.1, 20), np.linspace(0.12, np.pi, 50)])
_REFINEMENTS = 3
_DOUBLINGS = 13  # an impulse response is summed over 2 ** 13 samples


@dataclass(frozen=True)
class Faults:
    """`lost` names the neighbours that each subsystem never hears.

    With `errors[name] = (now, late)`, actuators apply (1 + now) times the command, plus `late` times the one before.
    """

    lost: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    errors: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)


@dataclass(frozen=True)
class Loop:
    """From (w, v) to z. The `poles` leave out those of the weights, which are outside the feedback."""

    A: Array
    B: Array
    C: Array
    D: Array
    poles: Array

    def norm(self, objective: str) -> float:
        """The H2 norm for "h2", else the H-infinity norm. A finite sum and a grid approach them from below."""
        if np.abs(self.poles).max() >= 1:
            return np.inf
        return self._h2_norm() if objective == "h2" else self._peak()

    def _h2_norm(self) -> float:
        reached, power = self.B, self.A
        for _ in range(_DOUBLINGS):
            reached = np.linalg.qr(np.hstack([reached, power @ reached]).T, mode="r").T
            power = power @ power
        return float(np.linalg.norm(np.hstack([self.C @ reached, self.D])))

    def _peak(self) -> float:
        angles = np.unique(np.concatenate([_ANGLES, np.abs(np.angle(self.poles)).clip(_ANGLES[0])]))
        peak = 0.0
        for _ in range(_REFINEMENTS):
            shifted = np.exp(1j * angles)[:, None, None] * np.eye(len(self.A)) - self.A
            gains = np.linalg.norm(self.C @ np.linalg.solve(shifted, self.B[None]) + self.D, 2, axis=(1, 2))
            best, peak = int(gains.argmax()), max(peak, float(gains.max()))
            angles = np.linspace(angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)], 9)
        return peak


def closed_loop(
    network: Mapping[str, Any],
    model: Model,
    parts: Mapping[str, LocalController],
    faults: Faults,
    hidden: Model | None = None,
) -> Loop:
    """The loop of these nodes around the `model` of the logged states, and that of any `hidden` ones."""
    subsystems = {name: _with_tuned(own, parts[name].tuned) for name, own in network["subsystems"].items()}
    hidden = hidden or {}
    all_terms = [term for terms in (*model.values(), *hidden.values()) for term in terms]

    def oldest(name: str, kind: str) -> int:
        return max((term[2] for term in all_terms if term[:2] == (name, kind)), default=0)

    def total(terms: Mapping[Term, Array]) -> Array:
        return sum(
            matrix @ (_acting(subsystems, owner, lag, faults, signals) if kind == "u" else signals[owner, kind, lag])
            for (owner, kind, lag), matrix in terms.items()
        )

    fed_back: dict[Hashable, int] = {}
    weights: dict[Hashable, int] = {}
    noises: dict[Hashable, int] = {}
    messages: dict[Hashable, int] = {}
    for name, own in subsystems.items():
        oldest_command = oldest(name, "u") + own.get("input_delay", 0) + (name in faults.errors)
        if own["rate_weights"]:
            oldest_command = max(oldest_command, 1)
        if name in hidden:
            fed_back[name, "h", 0] = len(hidden[name][name, "h", 0])
        fed_back |= {(name, "x", lag): len(own["states"]) for lag in range(oldest(name, "x") + 1)}
        fed_back |= {(name, "u", lag): len(own["inputs"]) for lag in range(1, oldest_command + 1)}
        fed_back[name, "xi"] = parts[name].order
        weights |= {(name, key, signal): 1 for key in ("integral", "filters") for signal in own.get(key, ())}
        noises[name, "w"] = len(own["states"])
        noises[name, "v"] = len(own["measured"]) if own.get("sensor_weight") else 0
        messages |= {
            ("message", name, other): size
            for other, size in zip(parts[name].structure.neighbors, parts[name].sends, strict=True)
        }
    # Each signal is the matrix that makes it from (states, noises, messages).
    sizes = fed_back | weights | noises | messages
    signals = dict(zip(sizes, np.split(np.eye(sum(sizes.values())), np.cumsum(list(sizes.values()))[:-1]), strict=True))
    following: dict[Hashable, Array] = {}
    for name, own in subsystems.items():
        _run_controller(name, own, parts[name], faults.lost.get(name, ()), signals, following)
    for name, terms in model.items():
        following[name, "x", 0] = signals[name, "w"] + total(terms)
    for name, terms in hidden.items():
        following[name, "h", 0] = total(terms)
    z = [row for name, own in subsystems.items() for row in _weighted(name, own, network, faults, signals, following)]
    rows = [following[key] if key in following else signals[_one_later(key)] for key in fed_back | weights]
    sent = np.vstack([np.zeros((0, sum(sizes.values()))), *(following[key] for key in messages)])
    whole = _without_messages(np.vstack([*rows, *z]), sent)
    return _balanced(whole, sum(fed_back.values()), sum(map(len, rows)))


def _with_tuned(own: Mapping[str, Any], tuned: Mapping[str, Any]) -> dict[str, Any]:
    """Gamma is about the weights that the design prints, but those of the network file must win."""
    return {**own, **{key: tuned.get(key, {}) | own.get(key, {}) for key in ("weights", "integral", "rate_weights")}}


def _one_later(key: Any) -> Hashable:
    name, kind, lag = key
    return name, kind, lag - 1


def _run_controller(
    name: str,
    own: Mapping[str, Any],
    part: LocalController,
    lost: tuple[str, ...],
    signals: dict[Hashable, Array],
    following: dict[Hashable, Array],
) -> None:
    """Add the node's command to the `signals`, and its next state and its messages to `following`."""
    neighbors = part.structure.neighbors
    y = signals[name, "x", 0][[own["states"].index(state) for state in own.get("measured", own["states"])]]
    if own.get("sensor_weight"):
        y = y + own["sensor_weight"] * signals[name, "v"]
    heard = [signals["message", other, name] * (other not in lost) for other in neighbors]
    outputs = part.thetas[lost] @ np.vstack([signals[name, "xi"], *heard, y])
    following[name, "xi"], *sent, signals[name, "u", 0] = np.split(outputs, np.cumsum([part.order, *part.sends]))
    following |= {("message", name, other): rows for other, rows in zip(neighbors, sent, strict=True)}


def _acting(
    subsystems: Mapping[str, Any], name: str, lag: int, faults: Faults, signals: Mapping[Hashable, Array]
) -> Array:
    lag += subsystems[name].get("input_delay", 0)
    if name not in faults.errors:
        return signals[name, "u", lag]
    now, late = faults.errors[name]
    return (1 + now[:, None]) * signals[name, "u", lag] + late[:, None] * signals[name, "u", lag + 1]


def _weighted(
    name: str,
    own: Mapping[str, Any],
    network: Mapping[str, Any],
    faults: Faults,
    signals: Mapping[Hashable, Array],
    following: dict[Hashable, Array],
) -> list[Array]:
    """The subsystem's rows of z. The weights' next states are added to `following`."""
    step = network["sample_time"]
    rows = np.vstack([signals[name, "x", 0], signals[name, "u", 0]])
    true = dict(zip(own["states"] + own["inputs"], rows[:, None], strict=True))
    # The controller runs the integrators and the filters, so these see a state through its sensor.
    seen = dict(true)
    if own.get("sensor_weight"):
        for state, noise in zip(own["measured"], signals[name, "v"], strict=True):
            seen[state] = true[state] + own["sensor_weight"] * noise
    z = {signal: weight * true[signal] for signal, weight in own["weights"].items()}
    for signal, keys in own.get("filters", {}).items():
        ((kind, hertz),) = keys.items()
        corner = np.pi * hertz * step  # Tustin's rule: the low pass is corner (z + 1) / ((z - 1) + corner (z + 1))
        direct, pole = corner / (1 + corner), (1 - corner) / (1 + corner)
        state = signals[name, "filters", signal]
        following[name, "filters", signal] = pole * state + own["weights"][signal] * seen[signal]
        low = direct * (1 + pole) * state + direct * z[signal]
        z[signal] = low if kind == "low_pass" else z[signal] - low
    for signal, weight in own["rate_weights"].items():
        before = signals[name, "u", 1][own["inputs"].index(signal)]
        z[f"rate of {signal}"] = weight * (true[signal] - before) / step
    is_led = "follows" in own and own["follows"] not in faults.lost.get(name, ())
    ahead = {own["states"][0]: signals[own["follows"], "x", 0][0]} if is_led else {}
    for signal, weight in own.get("integral", {}).items():
        state = signals[name, "integral", signal]
        following[name, "integral", signal] = state + step * (seen[signal] - ahead.get(signal, 0))
        z[f"integral of {signal}"] = weight * state
    return list(z.values())


def _without_messages(rows: Array, sent: Array) -> Array:
    """Solve for the messages, which are the last columns and equal the rows of `sent`."""
    free = rows.shape[1] - len(sent)
    if not len(sent):
        return rows
    looped, (units, _) = matrix_balance(sent[:, free:], permute=False, separate=True)
    settled = units[:, None] * np.linalg.solve(np.eye(len(sent)) - looped, sent[:, :free] / units[:, None])
    return rows[:, :free] + rows[:, free:] @ settled


def _balanced(whole: Array, fed_back: int, order: int) -> Loop:
    A, (units, _) = matrix_balance(whole[:order, :order], permute=False, separate=True)
    B, C, D = whole[:order, order:] / units[:, None], whole[order:, :order] * units, whole[order:, order:]
    return Loop(A, B, C, D, np.linalg.eigvals(A[:fed_back, :fed_back]))
