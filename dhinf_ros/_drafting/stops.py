"""What each input of a draft is sent on a stop: 0, `hold`, or nothing that a log can tell."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._drafting.channels import Channel
from dhinf_ros._drafting.quantities import Quantity, quantity_of
from dhinf_ros._errors import listing
from dhinf_ros._network.holding import held_inputs
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._network.schema import HOLD

_SAG = 0.1
_SAG_OF_A_POSITION = 0.2  # a load pulls it aside, and its name makes a gain of 1 by chance less likely
_SAME_MOTION = 0.9  # a correlation
_DRIVING = (Quantity.DRIVE, Quantity.DRIVE_LIKE)


@dataclass
class Stop:
    """A subsystem's safe inputs, and the keys that pair each `hold` with the output that follows it.

    Attributes:
        safe: By input, in their order. One that is missing is left open.
        outputs: All of them, in the order that the file needs.
        controlled: The same for the controlled outputs.
        followers: For each held input, the output that the log shows to follow it, if one does.
    """

    safe: dict[str, float | str]
    outputs: list[str]
    controlled: list[str]
    followers: dict[str, str]


def stop_of(subsystem: Subsystem, channels: Mapping[str, Channel], logged: Mapping[str, Array]) -> Stop:
    """Decide the safe inputs of a subsystem that is no vehicle.

    Args:
        subsystem: As drafted so far, with no safe input.
        channels: By the name of each input and output.
        logged: By the same names, the values as (samples,) on one time grid.
    """
    keys = subsystem.keys
    kinds = {name: quantity_of(channel) for name, channel in channels.items()}
    followers = _followers([name for name in keys.inputs if kinds[name] not in _DRIVING], keys.states, kinds, logged)
    safe: dict[str, float | str] = {}
    for name in keys.inputs:
        follower = followers.get(name)
        followed_by = kinds[follower] if follower else None
        is_servo = followed_by is Quantity.POSITION
        if kinds[name] is Quantity.DRIVE:
            safe[name] = 0.0
        elif name in subsystem.held_inputs:
            safe[name] = HOLD
        elif followed_by is Quantity.DRIVE or (kinds[name] is Quantity.MOTOR and not follower):
            safe[name] = 0.0
        elif follower and (is_servo or _may_rest(follower, keys.states, kinds, logged)):
            safe[name] = HOLD
    while True:
        stop = _arranged(subsystem, safe, followers)
        wrong = _held_at_another(subsystem, stop)
        if not wrong:
            return stop
        del safe[wrong[0]]


def _followers(
    inputs: Sequence[str], outputs: Sequence[str], kinds: Mapping[str, Quantity], logged: Mapping[str, Array]
) -> dict[str, str]:
    """For each input that an output follows, the closest such output. None follows two inputs."""
    if not inputs:
        return {}
    from dhinf_ros._drafting.settling import misfit_of  # scipy.signal takes a second to import

    pairs = []
    for output in outputs:
        sag = _SAG_OF_A_POSITION if kinds[output] is Quantity.POSITION else _SAG
        for name in inputs:
            if (misfit := misfit_of(logged[name], logged[output], sag)) is not None:
                pairs.append((misfit, name, output))
    followers: dict[str, str] = {}
    for _, name, output in sorted(pairs):
        if name not in followers and output not in followers.values():
            followers[name] = output
    return followers


def _may_rest(
    follower: str, outputs: Collection[str], kinds: Mapping[str, Quantity], logged: Mapping[str, Array]
) -> bool:
    """Whether the plant can stand still at any value of this output. It cannot if that is another output's speed."""
    if kinds[follower] in (*_DRIVING, Quantity.MOTOR):
        return False
    return not any(_is_speed_of(logged[follower], logged[other]) for other in outputs if other != follower)


def _is_speed_of(speed: Array, place: Array) -> bool:
    steps = np.array([speed[1:] + speed[:-1], np.diff(place)])
    steps = steps[:, np.isfinite(steps).all(axis=0)]
    if not steps.size or not np.ptp(steps, axis=1).all():
        return False
    return bool(abs(np.corrcoef(steps)[0, 1]) > _SAME_MOTION)


def _arranged(subsystem: Subsystem, safe: dict[str, float | str], followers: Mapping[str, str]) -> Stop:
    """A network file pairs by order: held inputs with the positions on topics, or inputs with controlled outputs."""
    keys = subsystem.keys
    held = {name: followers[name] for name in keys.inputs if safe.get(name) == HOLD and name in followers}
    in_order = iter(held.values())
    outputs = [next(in_order) if output in held.values() else output for output in keys.states]
    if not held or len(keys.inputs) > len(outputs):
        return Stop(safe, outputs, subsystem.controlled, held)
    others = (output for output in subsystem.controlled if output not in held.values())
    return Stop(safe, outputs, [held.get(name) or next(others) for name in keys.inputs], held)


def _held_at_another(subsystem: Subsystem, stop: Stop) -> list[str]:
    """The inputs that the file would hold at another output than their follower, and that can be left open."""
    keys = subsystem.keys.model_copy(update={"states": stop.outputs, "safe_input": stop.safe})
    paired = held_inputs(keys, stop.controlled)
    wrong = [name for name, follower in stop.followers.items() if paired[name] not in (follower, None)]
    return [name for name in wrong if name not in subsystem.held_inputs]


def stops_in_words(network: Network, stops: Mapping[str, Stop]) -> tuple[str, list[str]]:
    """A line on the safe inputs of a drafted network, and warnings on those that the user must state or check.

    Args:
        network: The finished draft.
        stops: By subsystem, for those that are no vehicles.
    """
    sent, left_open, warnings = [], [], []
    for name, own in network.sensed.subsystems.items():
        for signal in own.keys.inputs:
            key = f"subsystems.{name}.safe_input.{signal}"
            value = own.keys.safe_input.get(signal)
            if value is None:
                left_open.append(key)
                sent.append(f"{name}/{signal} is left open")
            elif value != HOLD:
                sent.append(f"{name}/{signal} = {value:g}")
            else:
                output = own.held_inputs[signal]
                sent.append(f"{name}/{signal} = hold (at {output or 'its last command'})")
                if output not in (None, stops[name].followers.get(signal)):
                    warnings.append(
                        f"{key}: a stop sends it the value of {output}, but the log does not show that this output "
                        "follows it. Check that the two are one joint in one unit, or else state a number"
                    )
    if left_open:
        warnings.append(
            f"a log cannot tell what a stop is to send, so the draft leaves open {listing(left_open)}. "
            "State a number or `hold` for each; the nodes refuse to start on hardware until then"
        )
    return f"Safe input, sent on a stop: {listing(sent, 8)}", warnings
