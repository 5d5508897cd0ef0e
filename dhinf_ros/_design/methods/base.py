"""What a design method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dhinf_ros._design.searches import Alpha, Attempts
from dhinf_ros._design.solving import Attempt, Workshop
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.one_hop import OneHop
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._network.model import Network
from dhinf_ros._solver.problem import Accuracy
from dhinf_ros._solver.site import Site, Steps

_ONE_HOP = Accuracy(1e-3)

Retry = Callable[[], Steps[Attempt[Any]]]


@dataclass(frozen=True)
class Request:
    """What a design is asked for. `lossy` asks for `gamma_lossy`, and a `margin` for `gamma_margin`."""

    method: "Method"
    lossy: bool
    alpha: Alpha = None
    margin: float = 0.0
    objective: str = "hinf"


class Method(ABC):
    """`hears_inputs` says that it covers a neighbour's input that acts within the sample."""

    name: str
    hears_inputs = False
    covers_margin = True

    def check(self, network: Network, request: Request) -> None:
        """Raise `BadInput` if the method does not fit the network or the request."""
        if request.alpha is not None:
            raise BadInput(f"alpha is for the elimination method, but the method is {self.name}")

    @abstractmethod
    def attempts(self, shop: Workshop, plants: list[LocalPlant], request: Request) -> Steps[Attempts]:
        """Every solve that it made, feasible or not."""

    def variations(self, shop: Workshop, best: Attempt[Any]) -> list[Retry]:
        """The solves to try first when the best attempt fails the certificate."""
        return []

    def draft_arguments(
        self, site: Site, attempt: Attempt[Any], values: Mapping[str, Values]
    ) -> Steps[dict[str, tuple[Any, ...]]]:
        """What the design's `draft` needs from the neighbours, for each hosted subsystem."""
        yield from ()
        return {plant.name: () for plant in attempt.plants}


def solve_one_hop(shop: Workshop, stage: str, design: OneHop, plants: list[LocalPlant]) -> Steps[Attempt[Any]]:
    unit = plants[0].z_unit / plants[0].w_unit
    return shop.solve(stage, design, plants, _ONE_HOP, lambda objective: design.shown_gamma(objective) * unit)
