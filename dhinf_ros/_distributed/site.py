"""The subsystems that one process hosts, and their agreements with the rest.

Every distributed step is a generator that yields `Send` and `Receive` for subsystems hosted elsewhere.
A ROS node hosts one subsystem. Offline, one site hosts them all and the same steps yield nothing.
Messages between two subsystems must arrive once and in order.
"""

import json
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._distributed.graph import Graph, Tree, spanning_tree


@dataclass(slots=True)
class Send:
    peer: str
    payload: Array


@dataclass(slots=True)
class Receive:
    peer: str


Result = TypeVar("Result")
Steps = Generator[Send | Receive, Any, Result]
Edge = tuple[str, str]


class Site:
    def __init__(self, graph: Graph, only: str | None = None, tree: Tree | None = None) -> None:
        self.graph = graph
        self.tree = tree or spanning_tree(graph)
        self.hosted = self.tree.order if only is None else [only]
        self.whole = only is None
        self.parent = self.tree.parent[self.hosted[-1]]
        self.children = [] if only is None else self.tree.children[only]

    def on(self, graph: Graph) -> "Site":
        """The same site in a graph of the same subsystems with fewer edges."""
        return Site(graph) if self.whole else Site(graph, self.hosted[0], self.tree)

    def from_children(self) -> Steps[dict[str, Array]]:
        messages = {}
        for child in self.children:
            messages[child] = yield Receive(child)
        return messages

    def ask_parent(self, payload: Array) -> Steps[Array]:
        """The parent's answer. The root has summed over everyone, so its answer is its own payload."""
        if self.parent is None:
            return payload
        yield Send(self.parent, payload)
        answer: Array = yield Receive(self.parent)
        return answer

    def to_children(self, payload_for: Callable[[str], Array]) -> Steps[None]:
        for child in self.children:
            yield Send(child, payload_for(child))

    def agree(self, own: Array, merge: Callable[[Array, Array], Array]) -> Steps[Array]:
        """Merge every site's vector. All get the same bits."""
        for message in (yield from self.from_children()).values():
            own = merge(own, message)
        agreed = yield from self.ask_parent(own)
        yield from self.to_children(lambda _: agreed)
        return agreed

    def maximum(self, values: Sequence[float] | Array) -> Steps[Array]:
        return self.agree(np.array(values, dtype=float), np.maximum)

    def barrier(self) -> Steps[Array]:
        """Ends once every site has come here."""
        return self.maximum([0.0])

    def anywhere(self, holds: object) -> Steps[bool]:
        """Whether it holds on any site."""
        return bool((yield from self.maximum([bool(holds)]))[0])

    def union(self, names: Collection[str]) -> Steps[list[str]]:
        """Every site's subsystems together, in the order of the graph."""
        flags = yield from self.maximum([name in names for name in self.graph])
        return [name for name, flag in zip(self.graph, flags.tolist(), strict=True) if flag]

    def first_given(self, document: Any) -> Steps[Any]:
        """One of the sites' JSON documents that are not empty, or None."""
        own = as_vector(document) if document else np.empty(0)
        agreed = yield from self.agree(own, lambda first, second: first if len(first) else second)
        return from_vector(agreed) if len(agreed) else None

    def exchange(self, outgoing: Mapping[Edge, Array]) -> Steps[dict[Edge, Array]]:
        """Pass one vector each way over every edge. Both mappings are keyed by (sender, receiver)."""
        if self.whole:
            return dict(outgoing)
        for (_, receiver), payload in outgoing.items():
            yield Send(receiver, payload)
        incoming = {}
        for sender, receiver in outgoing:
            incoming[receiver, sender] = yield Receive(receiver)
        return incoming

    def edges(self) -> list[Edge]:
        return [(name, other) for name in self.hosted for other in self.graph[name]]

    def share(self, own: Mapping[str, Array]) -> Steps[dict[str, Array]]:
        """Each hosted subsystem's vector, and those of its neighbours."""
        incoming = yield from self.exchange({edge: own[edge[0]] for edge in self.edges()})
        return {sender: vector for (sender, _), vector in incoming.items()} | dict(own)

    def share_documents(self, own: Mapping[str, Any]) -> Steps[dict[str, Any]]:
        """As `share`, for JSON."""
        shared = yield from self.share({name: as_vector(document) for name, document in own.items()})
        return {name: from_vector(message) for name, message in shared.items()}


def as_vector(document: Any) -> Array:
    """A JSON document as a message."""
    return np.frombuffer(json.dumps(document).encode(), np.uint8).astype(float)


def from_vector(message: Array) -> Any:
    """The document in a message."""
    return json.loads(message.astype(np.uint8).tobytes())


def finish(steps: Steps[Result]) -> Result:
    """Run the steps of a site that hosts every subsystem."""
    try:
        request = next(steps)
    except StopIteration as stop:
        result: Result = stop.value
        return result
    raise RuntimeError(f"a site that hosts every subsystem asked for {request}")
