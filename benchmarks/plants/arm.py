"""A three-link arm that hangs in MuJoCo, with one subsystem for each joint, and encoder angles only."""

import itertools
from collections.abc import Iterator
from typing import Any

import mujoco
import numpy as np

import dhinf_ros as dh
from benchmarks.plants.loop import Law, Plant, law_of, load_error, logged, pid, run
from dhinf_ros._arrays import Array

STEP, COUNTS = 0.02, 16384
JOINTS = ("shoulder", "elbow", "wrist")
TORQUES = np.array([30.0, 15.0, 5.0])
POSE = np.array([0.3, 0.5, 0.3])
WEAK_GAINS = np.array([6.0, 3.0, 1.0])
_LINKS = ((0.35, 2.5, 0.8, 0.08), (0.3, 1.5, 0.4, 0.04), (0.2, 0.8, 0.15, 0.02))  # length, mass, damping, armature


def model() -> mujoco.MjModel:
    bodies, above = "", 0.0
    for joint, (length, mass, damping, armature) in zip(JOINTS, _LINKS, strict=True):
        bodies += (
            f'<body pos="0 0 {-above}"><joint name="{joint}" axis="0 1 0" damping="{damping}" armature="{armature}"/>'
            f'<geom type="capsule" fromto="0 0 0 0 0 {-length}" size="0.03" mass="{mass}" contype="0"/>'
        )
        above = length
    motors = "".join(f'<motor joint="{joint}"/>' for joint in JOINTS)
    world = f"<worldbody>{bodies}{'</body>' * len(JOINTS)}</worldbody><actuator>{motors}</actuator>"
    return mujoco.MjModel.from_xml_string(f'<mujoco><option timestep="0.002"/>{world}</mujoco>')


def _at_pose() -> tuple[mujoco.MjModel, mujoco.MjData]:
    arm = model()
    data = mujoco.MjData(arm)
    data.qpos[:] = POSE
    mujoco.mj_forward(arm, data)
    return arm, data


def holding_torques() -> Array:
    return _at_pose()[1].qfrc_bias.round(2)


def posed() -> tuple[Plant, Array]:
    arm, data = _at_pose()

    def angles() -> Array:
        return np.round(data.qpos * COUNTS / (2 * np.pi)) * 2 * np.pi / COUNTS

    def drive(torques: Array) -> Array:
        data.ctrl[:] = torques
        mujoco.mj_step(arm, data, round(STEP / arm.opt.timestep))
        return angles()

    return drive, angles()


def network() -> dict[str, Any]:
    """Every torque moves every joint, so all are neighbours."""
    subsystems = {}
    for i, (joint, holding) in enumerate(zip(JOINTS, holding_torques(), strict=True)):
        subsystems[joint] = {
            "outputs": ["angle"],
            "inputs": ["torque"],
            "neighbors": JOINTS[:i],
            "operating_point": {"angle": POSE[i], "torque": holding},
            "limits": {"torque": [-TORQUES[i], TORQUES[i]]},
            "baseline": {"gains": {"torque": {"angle": -WEAK_GAINS[i]}}},
            "excitation": {"kind": "binary", "amplitude": TORQUES[i] / 50, "bandwidth": 8},
            "topics": {
                "angle": {"topic": "/joint_states", "field": f"position[{joint}]"},
                "torque": {"topic": f"/{joint}_effort/commands", "field": "data[0]"},
            },
        }
    return {"sample_time": STEP, "tuning": "auto", "subsystems": subsystems}


def designed(seed: int) -> dh.Controller:
    return dh.synthesize(network(), logged(network(), *posed(), samples=2000, seed=seed))


def weak() -> Law:
    return pid(STEP, holding_torques(), (-TORQUES, TORQUES), WEAK_GAINS, np.inf)


def simc() -> Law:
    """Skogestad's rule for a double integrator, with the inertia that each joint sees while the others are free.

    The delay is one sample, for the hold and the derivative, and the closed-loop time is the same.
    """
    arm, data = _at_pose()
    lightness = np.zeros((len(JOINTS), len(JOINTS)))
    mujoco.mj_solveM(arm, data, lightness, np.eye(len(JOINTS)))
    time = 4 * 2 * STEP
    series = 4 / (lightness.diagonal() * time**2)
    return pid(STEP, holding_torques(), (-TORQUES, TORQUES), 2 * series, 2 * time, time / 2)


def tracking_figures(law: Law, seed: int) -> dict[str, float]:
    """Hold for 2 s, and then take five poses within 0.15 rad of the logged one, for 3 s each."""
    poses = POSE + np.random.default_rng(seed).uniform(-0.15, 0.15, (5, len(JOINTS)))
    targets = np.vstack([np.tile(POSE, (100, 1)), np.repeat(poses, 150, axis=0)])
    readings, torques = run(law, *posed(), targets)
    errors = np.abs(readings - targets)[100:]
    return {
        "error": STEP * errors.sum(),
        "held": errors.reshape(5, 150, -1)[:, -25:].mean(),
        "movement": np.abs(np.diff(torques[-50:], axis=0)).mean(),
    }


def compared(seed: int) -> tuple[dh.Controller, dict[str, float], dict[str, float], dict[str, float]]:
    controller = designed(seed)
    ours, pid_figures, weak_figures = (
        tracking_figures(law(), seed) | load_error(law(), *posed(), (TORQUES / 20).tolist(), STEP)
        for law in (lambda: law_of(controller, network()), simc, weak)
    )
    return controller, ours, pid_figures, weak_figures


def large_moves(controller: dh.Controller, seed: int, **runtime: Any) -> Iterator[tuple[str, float, str]]:
    """Each run's name, mean error and alarm. It takes four poses far from the log, in steps or in so many seconds."""
    keys = network() | {"accept": "approximate", "runtime": runtime}
    for own in keys["subsystems"].values():
        own["safe_input"] = {"torque": 0}
    rng = np.random.default_rng(seed)
    times = STEP * np.arange(600)
    for reach, seconds in itertools.product((0.6, 1.2), (0, 1, 2.5)):
        poses = POSE + np.vstack([np.zeros(len(JOINTS)), rng.uniform(-reach, reach, (4, len(JOINTS)))])
        leg = (times // 3).astype(int)
        done = (1 - np.cos(np.pi * np.minimum((times % 3 + STEP) / (seconds or STEP), 1)))[:, None] / 2
        targets = (1 - done) * poses[leg] + done * poses[leg + 1]
        runner = controller.runner(keys)
        if seconds:
            runner.follow({joint: {"time": times, "angle": one} for joint, one in zip(JOINTS, targets.T, strict=True)})
        drive, angles = posed()
        errors = []
        for target in targets:
            if not (seconds or runner.alarm):
                runner.set_point({joint: {"angle": one} for joint, one in zip(JOINTS, target, strict=True)})
            commands = runner.step({joint: {"angle": one} for joint, one in zip(JOINTS, angles, strict=True)})
            angles = drive(np.array([commands[joint]["torque"] for joint in JOINTS]))
            errors.append(np.abs(angles - target).mean())
        yield f"{reach} rad in {seconds} s", float(np.mean(errors)), runner.alarm
