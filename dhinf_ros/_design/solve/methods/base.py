"""What a design method must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dhinf_ros._design.solve.context import Solve, SolverContext
from dhinf_ros._distributed.site import Site, Steps
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.affine import Values
from dhinf_ros._lmi.one_hop import OneHop
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._network.model import Network
from dhinf_ros._solver.problem import Accuracy

Alpha = float | Literal["common"] | None
Solves = list[Solve[Any]]


def line_search(
    solve: Callable[[float], Steps[Solve[Any]]],
    starts: list[float],
    step: float,
    refinements: int,
    lowest: float = -np.inf,
) -> Steps[Solves]:
    """Find a feasible start, walk downhill from it, and halve the step `refinements` times."""
    tried: dict[float, Solve[Any]] = {}
    for best in starts:
        tried[best] = yield from solve(best)
        if tried[best].solution.points:
            break
    else:
        return list(tried.values())
    for _ in range(refinements + 1):
        for direction in (step, -step):
            while lowest < (ahead := round(best + direction, 9)) and len(tried) < 40:
                if ahead not in tried:
                    tried[ahead] = yield from solve(ahead)
                if not tried[ahead].objective < 0.998 * tried[best].objective:
                    break
                best = ahead
        step /= 2
    return list(tried.values())


_ONE_HOP = Accuracy(1e-3)

Retry = Callable[[], Steps[Solve[Any]]]


@dataclass(frozen=True)
class DesignRequest:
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

    def check(self, network: Network, request: DesignRequest) -> None:
        """Raise `BadInput` if the method does not fit the network or the request."""
        if request.alpha is not None:
            raise BadInput(f"alpha is for the elimination method, but the method is {self.name}")

    @abstractmethod
    def solves(self, context: SolverContext, plants: list[LocalPlant], request: DesignRequest) -> Steps[Solves]:
        """Every solve that it made, feasible or not."""

    def variations(self, context: SolverContext, best: Solve[Any]) -> list[Retry]:
        """The solves to try first when the best solve fails the certificate."""
        return []

    def completed(self, site: Site, solve: Solve[Any], values: Mapping[str, Values]) -> Steps[Mapping[str, Values]]:
        """Each hosted subsystem's `values`, with what the design's `draft` needs from the neighbours."""
        yield from ()
        return values


def solve_one_hop(context: SolverContext, stage: str, design: OneHop, plants: list[LocalPlant]) -> Steps[Solve[Any]]:
    unit = plants[0].z_unit / plants[0].w_unit
    return context.solve(stage, design, plants, _ONE_HOP, lambda objective: design.shown_gamma(objective) * unit)
