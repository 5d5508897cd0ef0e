"""Set points as a user types them."""

from collections.abc import Iterable

from dhinf_ros._errors import BadInput, within
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import unknown


def set_points_from(network: Network, assignments: Iterable[str]) -> dict[str, dict[str, float]]:
    """By subsystem and output, from texts such as left/temperature=45. An output's own name will do if it is unique."""
    outputs = [(name, one) for name, own in network.sensed.structures.items() for one in own.states]
    found: dict[str, dict[str, float]] = {}
    for text in assignments:
        signal, _, number = map(str.strip, text.rpartition("="))
        try:
            value = float(number if signal else "")
        except ValueError:
            raise BadInput(f"found '{text}', expected SUBSYSTEM/SIGNAL=VALUE with a number") from None
        named = [pair for pair in outputs if signal == "/".join(pair)] or [
            pair for pair in outputs if signal == pair[1]
        ]
        if len(named) != 1:
            raise BadInput(unknown("output", signal, ["/".join(pair) for pair in named or outputs]))
        ((name, output),) = named
        with within(f"{name}: "):
            network.subsystems[name].check_set_point({output: value})
        found.setdefault(name, {})[output] = value
    return found
