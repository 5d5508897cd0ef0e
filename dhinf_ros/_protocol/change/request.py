"""An operator's request to change a network while it is under control."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pydantic import Field

from dhinf_ros._distributed.graph import Tree, tree_for_nodes
from dhinf_ros._network.loading import load_network
from dhinf_ros._network.model import Network
from dhinf_ros._network.validation import Section, validated
from dhinf_ros._protocol.transport.peers import peers_of
from dhinf_ros._thresholds import GROWTH

NUMBER_BITS = 28
# A node's topics, sampler and actuator are made once, when it starts.
_KEYS_OF_A_START = (
    *("states", "inputs", "exogenous", "angles", "measured", "vehicle", "topics", "baseline"),
    *("limits", "rate_limits", "safe_input", "operating_point", "wheelbase", "start_pose", "radius"),
)


class ChangeOptions(Section):
    """`number` is random, and tells one request from another.

    With `redesign` the nodes keep their network file, and every subsystem is learned again: from the new data alone
    if it is to `forget` the old. Only with `accept_worse` does it switch to a controller that is predicted to do
    worse. `samples` is the length of the experiment, by default that of the first one, and
    `amplitude` the share of its stated excitation that a subsystem adds to its controller's output.
    """

    number: int = Field(ge=1, lt=1 << NUMBER_BITS)
    redesign: bool = False
    forget: bool = False
    accept_worse: bool = False
    samples: int | None = Field(default=None, ge=1, le=10**7)
    amplitude: float = Field(default=1.0, gt=0, le=1)
    growth: float = Field(default=GROWTH, ge=0)


@dataclass(frozen=True)
class ChangeRequest:
    """The network to go to, and on which terms."""

    network: Network
    terms: ChangeOptions

    @cached_property
    def tree(self) -> Tree:
        return tree_for_nodes(self.network.graph, self.network.keys.runtime.reach)

    def peers_of(self, name: str) -> list[str]:
        """Those of a subsystem in the proposed network; none if it is to leave."""
        return peers_of(self.network, self.tree, name) if name in self.network.subsystems else []

    def document(self) -> dict[str, Any]:
        """As it travels to the nodes."""
        return {"network": self.network.document, "terms": self.terms.model_dump()}

    @classmethod
    def from_document(cls, document: Any) -> "ChangeRequest":
        """Raises `BadInput` for anything that `document` did not write."""
        entry = validated(_RequestKeys, document)
        return cls(load_network(entry.network), entry.terms)


class _RequestKeys(Section):
    network: dict[str, Any]
    terms: ChangeOptions


def needs_restart(running: Network, proposed: Network, name: str) -> str:
    """What of this change a subsystem's node cannot follow while it runs, if anything."""
    before, after = running.keys.subsystems[name], proposed.keys.subsystems[name]
    changed = [f"subsystems.{name}.{key}" for key in _KEYS_OF_A_START if getattr(before, key) != getattr(after, key)]
    changed += [
        key
        for key in ("sample_time", "runtime", "floor_frame")
        if getattr(running.keys, key) != getattr(proposed.keys, key)
    ]
    return f"{changed[0]} differs from the running network's, which needs a restart" if changed else ""
