"""One solve for structures and sets that were already chosen, as a process: python -m benchmarks.one_solve FILE SOLVER.

With `message_passing` it also builds and checks the controller. With `clarabel` it hands the very same coefficients to
cvxpy, which is quicker than any formula that a user would write, and stops at gamma.
"""

import pickle
import sys
from pathlib import Path

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions
from dhinf_ros._design.offline import design_from_fits
from dhinf_ros._design.solve.methods import request_for
from dhinf_ros._distributed.site import Site, finish
from dhinf_ros._identification.sets.fitting import fit_subsystem
from dhinf_ros._lmi.affine import Program
from dhinf_ros._lmi.plant import local_plants
from dhinf_ros._lmi.static import Static


def write_problem(network_file: Path, log_file: Path, controller_file: Path, problem_file: Path) -> None:
    """Save the structures that a controller was designed on, with their sets."""
    network, structures = dh.load_network(network_file), dh.load_controller(controller_file)._record.structures
    log = dh.read_log(network, log_file)
    fits = {name: fit_subsystem(network, name, transitions(network, log, name, structures)) for name in structures}
    problem_file.write_bytes(pickle.dumps((network, structures, fits)))


def gamma_of(problem_file: Path, solver: str) -> float:
    network, structures, fits = pickle.loads(problem_file.read_bytes())
    if solver == "message_passing":
        return design_from_fits(network, fits, request_for(network), structures=structures).claim.gamma
    import cvxpy as cp

    from dhinf_ros._solver.central import OPTIONS, as_one_program

    plants = finish(local_plants(Site(network.graph), structures, fits))
    _, x, cost, matrices = as_one_program(Program(Static(), plants).batches)
    least = cp.Problem(cp.Minimize(cost @ x), [matrix >> 0 for _, matrix in matrices]).solve(**OPTIONS[solver])
    return least**0.5 * plants[0].z_unit / plants[0].w_unit


if __name__ == "__main__":
    print(f"gamma = {gamma_of(Path(sys.argv[1]), sys.argv[2]):.6g}")
