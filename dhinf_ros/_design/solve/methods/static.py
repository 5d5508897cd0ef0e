"""State feedback, in one convex solve."""

from dhinf_ros._design.solve.context import SolverContext
from dhinf_ros._design.solve.methods.base import Method, Request, Solves, solve_one_hop
from dhinf_ros._distributed.site import Steps
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static
from dhinf_ros._lmi.static_h2 import StaticH2
from dhinf_ros._network.model import Network


class StaticMethod(Method):
    name = "static"
    hears_inputs = True

    def check(self, network: Network, request: Request) -> None:
        for name, structure in network.structures.items():
            if not structure.measures_state:
                raise BadInput(
                    f"the static design needs every state measured with no sensor weight, unlike in {name}; use dynamic"
                )
        super().check(network, request)

    def solves(self, context: SolverContext, plants: list[LocalPlant], request: Request) -> Steps[Solves]:
        design = {"hinf": Static, "h2": StaticH2}[request.objective](request.lossy, request.margin > 0)
        return [(yield from solve_one_hop(context, "static", design, plants))]
