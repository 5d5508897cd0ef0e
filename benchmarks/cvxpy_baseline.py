"""What a user would write: the same LMIs as one cvxpy program. It stops at gamma, with no Theta and no check.

python cvxpy_baseline.py NETWORK LOG SOLVER. For energy bounds, and signals given by name.
"""

import sys
import warnings
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import yaml
from scipy.linalg import sqrtm


@dataclass
class Node:
    members: list[str]
    n: int
    m: int
    M: np.ndarray
    R: np.ndarray
    H: np.ndarray
    Cz: np.ndarray
    C: np.ndarray
    Dv: np.ndarray


def read(network_file: str, log_file: str) -> dict[str, Node]:
    network = yaml.load(Path(network_file).read_text(), yaml.CSafeLoader)
    headings = Path(log_file).read_text().split("\n", 1)[0].split(",")
    log, nodes = dict(zip(headings, np.loadtxt(log_file, delimiter=",", skiprows=1).T, strict=True)), {}
    for name, keys in network["subsystems"].items():
        members, states = [name, *keys["neighbors"]], keys["states"]
        labels = [f"{j}/{state}" for j in members for state in network["subsystems"][j]["states"]]
        labels += [f"{name}/{signal}" for signal in keys["inputs"]]
        data = np.array([log[label] for label in labels])
        Z, following = data[:, :-1], data[: len(states), 1:]
        M = np.linalg.lstsq(Z.T, following.T, rcond=None)[0].T
        residuals = following - M @ Z
        R = sqrtm(Z.shape[1] * network["noise"]["bound"] ** 2 * np.eye(len(states)) - residuals @ residuals.T).real
        H = np.linalg.inv(sqrtm(Z @ Z.T).real)
        balance = np.sqrt(np.linalg.norm(H, 2) / np.linalg.norm(R, 2))
        weights = keys.get("weights") or dict.fromkeys(states, 1.0)
        Cz = np.array([weight * np.eye(len(Z))[labels.index(f"{name}/{signal}")] for signal, weight in weights.items()])
        C = np.eye(len(states))[[states.index(state) for state in keys.get("measured", states)]]
        Dv = keys.get("sensor_weight", 0.0) * np.eye(len(C))
        nodes[name] = Node(members, len(states), len(keys["inputs"]), M, R * balance, H / balance, Cz, C, Dv)
    return nodes


def supplies(nodes: dict[str, Node], sizes: dict[str, int]) -> dict[str, cp.Expression]:
    scales = {
        (i, j): cp.Variable(2 * [sizes[i] + sizes[j]], symmetric=True) for i in nodes for j in nodes[i].members if i < j
    }
    sums = {}
    for i, node in nodes.items():
        ends = np.cumsum([sizes[j] for j in node.members])
        picks = dict(zip(node.members, np.split(np.eye(ends[-1]), ends[:-1]), strict=True))
        pairs = [(1 if i < j else -1, (min(i, j), max(i, j))) for j in node.members[1:]]
        sums[i] = sum(
            sign * (pick := np.vstack([picks[j] for j in edge])).T @ scales[edge] @ pick for sign, edge in pairs
        )
    return sums


def block_diagonal(blocks: list[cp.Expression]) -> cp.Expression:
    return cp.bmat(
        [
            [a if i == j else np.zeros((a.shape[0], b.shape[1])) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def arrow(corner: cp.Expression, sides: list[cp.Expression], diagonal: list[cp.Expression]) -> cp.Constraint:
    side = cp.vstack(sides)
    return cp.bmat([[corner, side.T], [side, block_diagonal(diagonal)]]) >> 0


def static(nodes: dict[str, Node], solver: str) -> tuple[float, dict[str, float]]:
    g, Y = cp.Variable(), {i: cp.Variable((node.n, node.n), symmetric=True) for i, node in nodes.items()}
    beta, supply, constraints = (
        {i: cp.Variable() for i in nodes},
        supplies(nodes, {i: node.n for i, node in nodes.items()}),
        [],
    )
    for i, node in nodes.items():
        width = len(node.H) - node.m
        Pm, own = (
            cp.vstack([block_diagonal([Y[j] for j in node.members]), cp.Variable((node.m, width))]),
            np.eye(node.n, width),
        )
        diagonal = [
            Y[i] - beta[i] * (node.R @ node.R.T) - np.eye(node.n),
            beta[i] * np.eye(len(node.H)),
            g * np.eye(len(node.Cz)),
        ]
        constraints.append(arrow(own.T @ Y[i] @ own - supply[i], [np.vstack([node.M, node.H, node.Cz]) @ Pm], diagonal))
    return cp.Problem(cp.Minimize(g), constraints).solve(solver) ** 0.5, {i: float(beta[i].value) for i in nodes}


def dynamic(nodes: dict[str, Node], solver: str) -> float:
    _, beta = static(nodes, solver)
    g, X = cp.Variable(), {i: cp.Variable((node.n, node.n), symmetric=True) for i, node in nodes.items()}
    supply, constraints = supplies(nodes, {i: 2 * node.n + len(node.C) for i, node in nodes.items()}), []
    for i, node in nodes.items():
        Y, identity, start, states, inputs, estimates = (
            cp.Variable((node.n, node.n), symmetric=True),
            np.eye(node.n),
            0,
            [],
            [],
            [],
        )
        for j in node.members:
            other = nodes[j]
            b, d = cp.Variable((node.n, len(other.C))), cp.Variable((node.m, len(other.C)))
            states.append(cp.hstack([X[j], np.eye(other.n, other.n + len(other.C))]))
            inputs += [cp.Variable((node.m, other.n)), d @ other.C, d @ other.Dv]
            estimates += [
                cp.Variable((node.n, other.n)),
                Y @ node.M[:, start : start + other.n] + b @ other.C,
                b @ other.Dv,
            ]
            start += other.n
        Pm, W = cp.vstack([block_diagonal(states), cp.hstack(inputs)]), cp.bmat([[X[i], identity], [identity, Y]])
        B = cp.vstack([identity, Y]) @ np.hstack([identity, node.R * beta[i] ** 0.5])
        own = np.eye(2 * node.n + len(node.C), Pm.shape[1])
        corner = block_diagonal(
            [own.T @ block_diagonal([W, np.eye(len(node.C))]) @ own - supply[i], np.eye(2 * node.n)]
        )
        rest = np.vstack([node.H / beta[i] ** 0.5, node.Cz]) @ Pm
        sides = [
            cp.hstack([cp.vstack([node.M @ Pm, cp.hstack(estimates)]), B]),
            cp.hstack([rest, np.zeros((rest.shape[0], 2 * node.n))]),
        ]
        constraints.append(arrow(corner, sides, [W, np.eye(len(node.H)), g * np.eye(len(node.Cz))]))
    return cp.Problem(cp.Minimize(g), constraints).solve(solver) ** 0.5


def largest_log_det(V: np.ndarray, states: int) -> float:
    """The `per_sample` problem. A column of V is a sample's residuals over the bound, then its regressors."""
    size, tau = len(V), cp.Variable(V.shape[1], nonneg=True)
    moments = cp.reshape((V[:, None] * V).reshape(size**2, -1) @ tau, (size, size), order="C")
    room = moments - (cp.sum(tau) - 1) * np.diag(1.0 * (np.arange(size) < states))
    return cp.Problem(cp.Maximize(cp.log_det(moments[states:, states:])), [room >> 0]).solve("CLARABEL")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # "may be inaccurate"; the gammas are printed side by side
    network = read(*sys.argv[1:3])
    partial = any(node.Dv.any() for node in network.values())
    print(f"gamma = {dynamic(network, sys.argv[3]) if partial else static(network, sys.argv[3])[0]:.6g}")
