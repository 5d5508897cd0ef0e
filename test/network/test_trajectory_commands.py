"""A command that joint_trajectory_controller would not follow is refused before anything starts."""

import pytest
from commands import dhinf, write_yaml

import dhinf_ros as dh
from dhinf_ros._ros.wiring import command_topics

KIND = "trajectory_msgs/msg/JointTrajectory"
KNEE = "points[0].positions[knee]"
NAME_IT = "Use `field: points[0].positions[JOINT]`"
FORWARD_IT = "forward controller with `field: data[0]`"


def arm(fields, **stated):
    topics = {f"u{i}": {"topic": "/arm", "field": field, **stated} for i, field in enumerate(fields)}
    keys = {"outputs": ["x"], "inputs": list(topics), "limits": {name: [-1, 1] for name in topics}}
    return {"sample_time": 0.5, "subsystems": {"arm": keys | {"topics": topics | {"x": {"topic": "/x"}}}}}


@pytest.mark.parametrize(
    ("keys", "cause", "cure"),
    [
        (arm(["points[0].velocities[knee]"]), "no positions", FORWARD_IT),
        (arm(["points[0].effort[knee]"]), "no positions", FORWARD_IT),
        (arm(["points[0].accelerations[knee]"], type=KIND), "no positions", FORWARD_IT),
        (arm(["points[0].positions[0]"]), "no joint names", NAME_IT),
        (arm([KNEE, "points[0].positions[1]"]), "no joint names", NAME_IT),
        (arm([KNEE, "points[0].velocities[knee]"]), "velocity is not zero", FORWARD_IT),
        (arm([KNEE, "points[0].accelerations[knee]"]), "without velocities", FORWARD_IT),
        (arm([KNEE, "points[0].effort[knee]"]), "effort interface", FORWARD_IT),
        (arm([KNEE, "points[1].positions[knee]"], type=KIND), "rising times", NAME_IT),
        (arm(["points[0].time_from_start.sec"], type=KIND), "positions in every point", NAME_IT),
    ],
)
def test_the_refusal_names_the_input_the_cause_and_the_cure(tmp_path, keys, cause, cure):
    result = dhinf("up", write_yaml(tmp_path / "network.yaml", keys), "--out", tmp_path / "run")
    assert result.code == 2 and not (tmp_path / "run").exists()
    assert f"subsystems.arm.topics.{keys['subsystems']['arm']['inputs'][-1]}:" in result.err
    assert cause in result.err and cure in result.err


def test_named_positions_pass_even_where_a_name_is_a_number():
    (command,) = command_topics(dh.load_network(arm([KNEE, "points[0].positions['2']"])))
    assert command.type == KIND and len(command.fields) == 2
