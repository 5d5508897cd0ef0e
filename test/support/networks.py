"""Seeded random networks, and independent measures of a closed loop."""

import warnings

import control
import numpy as np


def random_network(seed, *, output_feedback=False, extras=False, most=5, noise=0.003, radius=(0.3, 1.0)):
    """Any graph, disconnected ones too, with unequal sizes. `extras` adds integrators, delays and general matrices."""
    rng = np.random.default_rng(seed)
    names = [f"n{index}" for index in rng.permutation(rng.integers(1, most + 1))]
    sizes = {name: int(rng.integers(1, 3 if output_feedback else 4)) for name in names}
    edges = [(a, b) for i, a in enumerate(names) for b in names[:i] if rng.random() < 0.45]
    subsystems, plant = {}, {}
    for name, n in sizes.items():
        m = int(rng.integers(1, min(n, 2) + 1))
        neighbors = [b if a == name else a for a, b in edges if name in (a, b)]
        A = rng.standard_normal((n, n))
        blocks = {name: A * rng.uniform(*radius) / np.abs(np.linalg.eigvals(A)).max()}
        blocks |= {other: 0.04 * rng.standard_normal((n, sizes[other])) for other in neighbors}
        B = rng.standard_normal((n, m))
        plant[name] = {"A": blocks, "B": B + 0.5 * np.sign(B)}
        states, inputs = [f"x{i}" for i in range(n)], [f"u{i}" for i in range(m)]
        keys = {"states": states, "inputs": inputs, "neighbors": neighbors}
        keys["weights"] = dict.fromkeys(states, 1.0) | dict.fromkeys(inputs, 0.3)
        if output_feedback:
            keys |= {"measured": states[:1], "sensor_weight": float(rng.choice([0, 0.2]))}
        if extras:
            keys["input_delay"] = int(rng.integers(2))
            if rng.random() < 0.5:
                keys["integral"] = {"x0": 0.5}
            if rng.random() < 0.5:
                del keys["weights"]
                C = {other: rng.standard_normal((2, sizes[other])) for other in (name, *neighbors[:1])}
                keys["performance"] = {"C": C, "D": 0.3 * rng.standard_normal((2, m))}
        subsystems[name] = keys
    return {"sample_time": 0.5, "noise": {"model": "energy", "bound": noise}, "subsystems": subsystems}, plant


def boundary_plant(network, controller, rng):
    """A plant on the boundary of every subsystem's set."""
    plant = {}
    for name, own in network.structures.items():
        members = (name, *own.neighbors)
        model = controller.consistency_set(name).sample(rng, boundary=True)
        *A, B = np.split(model, np.cumsum([network.structures[other].n for other in members]), axis=1)
        plant[name] = {"A": dict(zip(members, A, strict=True)), "B": B}
    return plant


def hinf_norm(system):
    """By python-control, which takes only square systems without slycot and overlooks unstable poles."""
    if np.abs(system.poles()).max() >= 1:
        return np.inf
    # The bilinear map keeps the norm, and has no trouble with poles at zero.
    A, B, C, D = system.A, system.B, system.C, system.D
    inverse, size = np.linalg.inv(np.eye(len(A)) + A), max(D.shape)
    wide, tall = (0, size - B.shape[1]), (0, size - len(C))
    mapped = control.ss(
        inverse @ (A - np.eye(len(A))),
        np.pad(np.sqrt(2) * inverse @ B, ((0, 0), wide)),
        np.pad(np.sqrt(2) * C @ inverse, (tall, (0, 0))),
        np.pad(D - C @ inverse @ B, (tall, wide)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = control.norm(mapped, "inf", tol=1e-6)
    sweep = np.linalg.norm(np.moveaxis(system(np.exp(1j * np.linspace(0, np.pi, 40)), squeeze=False), -1, 0), 2, (1, 2))
    return max(float(found), float(sweep.max()))
