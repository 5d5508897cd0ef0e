"""The three-link arm under raw torques, logged and controlled from hanging to upright."""

from typing import Any

import mujoco
import numpy as np

import dhinf_ros as dh
from benchmarks.plants import arm
from benchmarks.plants.loop import Plant
from benchmarks.robots import motion
from benchmarks.robots.motion import Tracker
from dhinf_ros._arrays import Array

TORQUES = np.array([60.0, 30.0, 10.0])
_LOGGED = 4000
_POSES = np.array([[0, 0, 0], [0.8, 0.9, -0.6], [1.6, -0.8, 0.7], [2.4, 1.2, 0.4], [np.pi, 0, 0], [1.2, 0.4, -0.8]])
_LEG, _MOVE = 150, 100  # samples


def _model(payload: float = 0.0) -> mujoco.MjModel:
    """With a point mass at the tip."""
    model = arm.model()
    mass, centre, tip = model.body_mass[-1], model.body_ipos[-1, 2], -0.2
    model.body_mass[-1] = mass + payload
    model.body_ipos[-1, 2] = (mass * centre + payload * tip) / (mass + payload)
    model.body_inertia[-1, :2] += mass * payload / (mass + payload) * (tip - centre) ** 2
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def hanging(payload: float = 0.0) -> tuple[Plant, Array]:
    """The plant, and its first readings."""
    model = _model(payload)
    data = mujoco.MjData(model)

    def drive(torques: Array) -> Array:
        data.ctrl[:] = torques.clip(-TORQUES, TORQUES)
        mujoco.mj_step(model, data, round(arm.STEP / model.opt.timestep))
        return np.round(data.qpos * arm.COUNTS / (2 * np.pi)) * 2 * np.pi / arm.COUNTS

    return drive, np.zeros(len(TORQUES))


def network(**keys: Any) -> dict[str, Any]:
    """With these further `keys` for each joint."""
    subsystems = {
        joint: {
            "outputs": ["angle"],
            "inputs": ["torque"],
            "neighbors": arm.JOINTS[:i],
            "limits": {"torque": [-TORQUES[i], TORQUES[i]]},
            "safe_input": {"torque": 0},
            **keys,
        }
        for i, joint in enumerate(arm.JOINTS)
    }
    return {"sample_time": arm.STEP, "tuning": "auto", "accept": "approximate", "subsystems": subsystems}


def through(poses: Array, leg: int = _LEG, move: int = _MOVE) -> Array:
    """References (samples, joints) that reach each pose smoothly, and stay for the rest of its `leg`."""
    done = (1 - np.cos(np.pi * np.minimum(np.arange(leg) / move, 1)))[:, None] / 2
    return np.vstack([(1 - done) * one + done * other for one, other in zip([poses[0], *poses], poses, strict=False)])


def pid(references: Array, response: float = 2 * arm.STEP) -> Tracker:
    """With the unloaded arm's exact gravity. Skogestad's rule takes the least inertia that each joint sees anywhere."""
    model = _model()
    data = mujoco.MjData(model)
    lightest = np.zeros(len(TORQUES))
    for pose in _POSES:
        data.qpos[:] = pose
        mujoco.mj_forward(model, data)
        lightness = np.zeros((len(pose), len(pose)))
        mujoco.mj_solveM(model, data, lightness, np.eye(len(pose)))
        lightest = np.maximum(lightest, lightness.diagonal())
    gain, time = 1 / (4 * lightest * response**2), 4 * response
    total = before = np.zeros(len(TORQUES))

    def law(sample: int, y: Array) -> Array:
        nonlocal total, before
        data.qpos[:] = y
        mujoco.mj_forward(model, data)
        error = references[sample] - y
        damped, before = error + time * (error - before) / arm.STEP, error
        total = total + damped * arm.STEP / time
        return np.asarray(data.qfrc_bias + gain * (damped + total)).clip(-TORQUES, TORQUES)

    return law


def logged(seed: int) -> dh.Log:
    """A slow PID takes the arm through random poses, with binary steps added."""
    rng = np.random.default_rng(seed)
    shoulder = np.interp(np.arange(20), [0, 5, 10, 15, 19], [0, 3.4, -0.3, 3.4, 0])
    poses = np.column_stack([shoulder, rng.uniform(-1.4, 1.4, (20, 2))]) * (np.arange(20) > 0)[:, None]
    law = pid(through(poses, _LOGGED // 20, _LOGGED // 20), 4 * arm.STEP)
    signs = np.cumprod(np.where(rng.random((_LOGGED, len(TORQUES))) < 0.3, -1, 1), axis=0)
    rows = motion.driven(lambda k, y: law(k, y) + signs[k] * TORQUES / 15, *hanging(), _LOGGED)
    return dh.log_from_arrays(network(), *rows)


def errors(controller: dh.Controller, payload: float) -> tuple[float, float]:
    """The root mean square in radians over a round of poses: under the controller, and under the PID."""
    references = through(_POSES)
    at_rest = {joint: {"torque": 0.0} for joint in arm.JOINTS}
    trackers = motion.following(controller, network(), references, at_rest), pid(references)
    ours, theirs = (motion.driven(one, *hanging(payload), len(references))[0] for one in trackers)
    return motion.rms(ours - references), motion.rms(theirs - references)
