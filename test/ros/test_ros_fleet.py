"""Over real DDS, from the network file alone: three robots go from their wiring to a figure of eight in formation."""

import numpy as np
import pytest
from commands import DHINF, Background, run, wait_for, write_yaml

pytest.importorskip("rclpy", reason="rclpy is not installed")
from floor_rig import FloorRig, path_in, wired
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path

from benchmarks.robots.bases import DRIVE, RADIUS, Bases, closest

WINGS = np.array([-0.4 + 0.25j, -0.4 - 0.25j])
STARTS = np.array([[1, 2, 0], [0.6, 2.25, 1], [0.6, 1.75, -2]])


@pytest.mark.timeout(400)
def test_a_fleet_learns_comes_home_and_drives_one_path_in_formation(tmp_path, domain):
    bases = Bases([DRIVE] * 3, STARTS)
    places = {
        f"robot{n}": {"follows": "robot1", "offset": [one.real, one.imag]} for n, one in enumerate(WINGS.tolist(), 2)
    }
    network = write_yaml(tmp_path / "network.yaml", wired(bases, radius=RADIUS, robot1={"speed": 0.2}, **places))
    yaws = 2.405 * (1 - np.cos(np.linspace(0, 2 * np.pi, 160)))
    eight = 1 + 2j + np.cumsum(0.05 * np.exp(1j * yaws)) - 0.05
    words = ["up", network, "--out", tmp_path / "run", "--use-sim-time", "--samples", 300]
    with FloorRig(bases) as rig, Background(tmp_path / "up.txt", [*DHINF, *words]) as up:
        shown, publisher = [], rig.node.create_publisher(Path, "/dhinf/robot1/path", 10)
        up.expect("all nodes are up")
        assert run("enable", network).code == 0
        rig.await_phase("controlling")
        assert np.abs(rig.watch(60)[-1] - STARTS).max() < 0.03, "each is back where it began"

        rig.node.create_subscription(PoseStamped, "/dhinf/robot3/pose", shown.append, 10)
        pose = wait_for(lambda: shown, "pose for RViz")[-1]
        assert pose.header.frame_id == "map" and pose.pose.position.y == pytest.approx(1.75, abs=0.02)
        assert rig.heard[1][-1].header.frame_id == "robot2/base_link"

        wait_for(publisher.get_subscription_count, "subscriber")
        publisher.publish(path_in("map", eight))
        poses = rig.watch(650)
        points = poses[..., 0] + 1j * poses[..., 1]
        errors = np.abs(points[:, 1:] - points[:, :1] - np.exp(1j * poses[:, :1, 2]) * WINGS)
        assert np.abs(points[:, :1] - eight).min(axis=0).max() < 0.04 and abs(points[-1, 0] - eight[-1]) < 0.02
        assert np.sqrt(np.mean(errors[60:] ** 2)) < 0.03 and closest(np.array(rig.history)) > 2 * RADIUS
    replayed = run("replay", tmp_path / "run")
    assert replayed.code == 0 and "rebuilt from the recorded experiment" in replayed.out, replayed
