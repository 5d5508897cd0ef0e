"""State feedback, in one convex solve."""

from dhinf_ros._design.methods.base import Method, Request, solve_one_hop
from dhinf_ros._design.searches import Attempts
from dhinf_ros._design.solving import Workshop
from dhinf_ros._errors import BadInput
from dhinf_ros._lmi.plant import LocalPlant
from dhinf_ros._lmi.static import Static
from dhinf_ros._lmi.static_h2 import StaticH2
from dhinf_ros._network.model import Network
from dhinf_ros._solver.site import Steps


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

    def attempts(self, shop: Workshop, plants: list[LocalPlant], request: Request) -> Steps[Attempts]:
        design = {"hinf": Static, "h2": StaticH2}[request.objective](request.lossy, request.margin > 0)
        return [(yield from solve_one_hop(shop, "static", design, plants))]
