"""A node's controller as a design hands it over: in the user's units, but not yet checked."""

from dataclasses import dataclass

from dhinf_ros._arrays import Array


@dataclass(frozen=True)
class DraftProof:
    """`scales` has the edges of which this node is the lower end. The other end receives them."""

    gamma: float
    storage: Array
    scales: dict[str, Array]
    multipliers: list[float]


@dataclass(frozen=True)
class Draft:
    """Each Theta, keyed by the missing neighbours, still takes the known states as the first part of y."""

    order: int
    sends: list[int]
    receives: list[int]
    thetas: dict[tuple[str, ...], Array]
    proofs: dict[str, DraftProof]
    group: tuple[str, ...] = ()
