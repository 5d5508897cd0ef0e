"""In a user's own loop, nothing moves unless it was asked to: holds, goals, and readings that cannot be true."""

from functools import cache

import numpy as np
import pytest
from machines import STEP, Drives, Joints, Loop

import dhinf_ros as dh

pytestmark = pytest.mark.filterwarnings("ignore:the certificate is void")
COLUMN = {
    "leader": {"time": [0, 20], "x": [1.5, 4.5], "y": [0, 0]},
    "follower": {"time": [0, 20], "x": [0.9, 3.9], "y": [0, 0]},
}


def started(machine, keys=None):
    loop = Loop(machine, keys)
    loop.run(20)
    return loop


def moved(rows):
    return np.abs(rows - rows[0]).max()


def safe_inputs(**keys):
    own = {"outputs": ["speed", "angle"], "inputs": ["u"]} | keys
    return dh.load_network({"sample_time": 1, "subsystems": {"joint": own}}).subsystems["joint"].held_inputs


def on(field, topic="/joints"):
    return {"topic": topic, "field": field}


@pytest.mark.parametrize(
    ("keys", "held"),
    [
        ({"topics": {"u": on("position[a]", "/to"), "angle": on("position[a]")}}, {"u": "angle"}),
        ({"topics": {"u": on("position[a]", "/to"), "angle": on("position[b]")}}, {"u": None}),
        ({"topics": {"u": on("data[0]", "/position_controller/commands"), "angle": on("position[a]")}}, {"u": "angle"}),
        ({"topics": {"u": on("data[0]", "/velocity_controller/commands"), "angle": on("position[a]")}}, {}),
        ({"topics": {"u": on("data", "/valve_position"), "angle": on("data", "/level")}}, {}),
        ({"topics": {"u": on("position[a]", "/to")}, "safe_input": {"u": 0}}, {}),
        ({"safe_input": {"u": "hold"}, "controlled": ["angle"]}, {"u": "angle"}),
    ],
)
def test_a_position_holds_by_default_at_the_output_that_follows_it(keys, held):
    assert safe_inputs(**keys) == held


def test_a_safe_input_is_a_number_or_hold():
    with pytest.raises(dh.BadInput, match=r"safe_input.u: found 'stay', expected a finite number, or hold"):
        safe_inputs(safe_input={"u": "stay"})
    keys = Drives.network()
    keys["subsystems"]["leader"]["safe_input"] = {"v": "hold"}
    with pytest.raises(dh.BadInput, match="is a speed"):
        dh.load_network(keys)


def test_joints_start_where_they_are_and_their_safe_input_is_there():
    loop = Loop(Joints())
    assert np.abs(loop.run(40) - [[1.5], [-1]]).max() < 0.015
    assert loop.runner.safe_input["shoulder"]["target"] == pytest.approx(loop.machine.true[0, 0], abs=0.003)


def test_a_failed_sensor_does_not_decide_where_a_joint_is_held():
    loop = started(Joints())
    with pytest.raises(dh.DhinfError, match="shoulder: the sensor of q reads -9999"):
        loop.run(4, lambda readings: np.where([[True], [False]], -9999, readings))
    assert loop.runner.safe_input["shoulder"]["target"] == pytest.approx(1.5, abs=0.015)
    assert "-9999" in loop.runner.alarm


def test_a_first_trajectory_starts_where_the_plant_is():
    loop = Loop(Joints())
    loop.runner.follow({"shoulder": {"time": [4], "q": [2.0]}})
    rows = loop.run(60)[:, 0, 0]
    assert rows.min() > 1.48 and rows[19] == pytest.approx(1.75, abs=0.02)


def test_a_trajectory_that_has_ended_is_refused_and_one_under_way_is_joined():
    loop = started(Joints())
    with pytest.raises(dh.BadInput, match="ended 1 s ago"):
        loop.runner.follow({"elbow": {"time": [0, 1], "q": [0, 0]}, "shoulder": {"time": [-5, -1], "q": [1.5, 0]}})
    assert moved(loop.run(20)) < 0.005
    loop.runner.follow({"shoulder": {"time": [-4, 1], "q": [1.5, 0.5]}})
    rows = loop.run(70)[:, 0, 0]
    assert np.abs(np.diff(rows)).max() < 2.2 * 0.2 * STEP and rows[-1] == pytest.approx(0.5, abs=0.003)


@pytest.mark.parametrize("is_blocked", [False, True])
def test_a_hold_ends_a_trajectory_where_the_joint_is(is_blocked):
    loop = started(Joints())
    loop.runner.follow({"shoulder": {"time": [8], "q": [-2.5]}})
    loop.machine.is_blocked = is_blocked
    where = loop.run(30)[-1, 0, 0]
    loop.runner.hold()
    loop.run(50 * is_blocked)  # its command has wound up, and comes back within the rate limit
    loop.machine.is_blocked = False
    rows = loop.run(40)[:, 0, 0]
    assert np.abs(rows - where).max() < 0.1 and np.ptp(rows[-15:]) < 0.004
    assert np.abs(np.diff(loop.commands, axis=0)).max() <= Joints.RATE * STEP + 1e-12


def test_a_hold_ends_a_step_and_leaves_a_set_point_that_was_reached():
    loop = started(Joints())
    loop.runner.set_point({"elbow": {"q": -0.9}})
    loop.run(60)
    loop.runner.set_point({"shoulder": {"q": -2.5}})
    where = loop.run(8)[-1, 0, 0]
    loop.runner.hold()
    shoulder, elbow = loop.run(60)[-20:].mean(axis=0).ravel()
    assert where - 0.5 < shoulder < where and elbow == pytest.approx(-0.9, abs=5e-4)


def test_points_that_wrap_at_pi_give_no_jerk():
    keys = Joints.network()
    keys["subsystems"]["shoulder"] |= {"angles": ["q"], "limits": {"target": [-7, 7]}}
    times = np.arange(0, 4, 0.25)
    runs = []
    for angles in (2.9 + 0.2 * times, np.angle(np.exp(1j * (2.9 + 0.2 * times)))):
        loop = started(Joints((2.9, 0)), keys)
        loop.runner.follow({"shoulder": {"time": times, "q": angles}})
        runs.append(loop.run(60)[:, 0, 0])
    assert runs[1] == pytest.approx(runs[0]) and runs[1][-1] > 3.6


def test_a_joint_on_a_trajectory_holds_where_it_is_after_a_stop():
    loop = started(Joints())
    loop.runner.follow({"shoulder": {"time": [8], "q": [-2.5]}})
    loop.run(10)
    with pytest.raises(dh.DhinfError, match="not finite"):
        loop.run(4, lambda readings: readings * np.nan)
    with pytest.raises(dh.DhinfError, match="has stopped"):
        loop.runner.set_point({"elbow": {"q": 2}})
    safe = np.array([[own["target"]] for own in loop.runner.safe_input.values()])
    for _ in range(20):
        loop.machine.step(safe)
    assert moved(loop.run(40)) < 0.015 and not loop.runner.alarm


@pytest.mark.parametrize("jump", [(1.5, 0, 0), (0, 0.15, 0), (0, 0, 1.2)])
@pytest.mark.parametrize("moves", [False, True])
def test_a_pose_that_jumps_is_never_travel(jump, moves):
    loop = started(Drives())
    loop.runner.follow(COLUMN if moves else {})
    before = loop.run(20)[-1]
    loop.machine.origins[0] = jump
    for _ in range(60):
        with pytest.raises(dh.DhinfError, match=r"leader: .* the pose jumped"):
            loop.run(4)
    assert np.abs(loop.machine.true - before).max() < 0.01 + moves * 0.05


def test_one_wild_pose_and_a_slow_odometry_stop_nothing():
    loop = started(Drives())
    loop.runner.follow(COLUMN)
    loop.run(20)
    loop.run(2, lambda readings: readings + 50)
    for _ in range(20):
        held = loop.machine.read()
        loop.run(2, lambda _, held=held: held)
    assert loop.run(30)[-1, 0, 0] == pytest.approx(1.5 + 0.15 * 9.2, abs=0.02)


@pytest.mark.parametrize("goal", [(-0.01, 0), (-0.3, 0), (0, 0.002), (-0.01, -0.002)])
def test_a_goal_just_behind_or_within_the_noise_needs_no_turn(goal):
    loop = started(Drives())
    loop.runner.set_point({"leader": {"x": 1.5 + goal[0], "y": goal[1], "yaw": 0}})
    rows = loop.run(70)[:, 0]
    assert np.abs(rows[:, 2]).max() < 0.03 and rows[-1, 0] == pytest.approx(1.5 + goal[0], abs=0.004)


def test_a_far_goal_behind_is_driven_to_forwards_though_it_is_sent_again_and_again():
    loop = started(Drives())
    for _ in range(45):
        loop.runner.set_point({"leader": {"x": -0.5, "y": 0, "yaw": 0}})
        rows = loop.run(10)
    assert np.array(loop.commands)[:, 0, 0].min() > -0.05 and rows[-1, 0, :2] == pytest.approx([-0.5, 0], abs=0.02)


def test_a_follower_that_was_told_to_stand_does_so_while_its_leader_stalls():
    loop = started(Drives(((1.5, 0, 0), (1.5, -1, 1.57))))
    loop.runner.follow({"leader": COLUMN["leader"]})
    loop.machine.is_blocked = True
    assert moved(loop.run(60)[:, 1]) < 0.01


def test_a_follower_waits_behind_its_leader_after_its_own_trajectory_and_after_a_hold():
    loop = started(Drives())
    loop.runner.follow(
        {name: own | {"time": [0, 6], "x": [own["x"][0], own["x"][0] + 0.9]} for name, own in COLUMN.items()}
    )
    loop.machine.is_blocked = True
    rows = loop.run(100)
    assert (rows[:, 0, 0] - rows[:, 1, 0]).min() > 0.45
    loop.runner.hold()
    loop.machine.is_blocked = False
    assert moved(loop.run(50)[..., :2]) < 0.03


@pytest.mark.parametrize("waited", [20, 21])
@pytest.mark.parametrize("stalled", [1, 2, 3, 4])
def test_a_vehicle_that_is_held_after_a_brief_stall_is_not_probed(waited, stalled):
    loop = Loop(Drives())
    loop.run(waited)
    loop.machine.is_blocked = True
    loop.runner.follow({"leader": {"x": [1.5, 29], "y": [0, 0]}})
    loop.run(stalled)
    loop.runner.hold()
    loop.run(1)
    loop.machine.is_blocked = False
    assert moved(loop.run(60)) < 0.01


def test_a_vehicle_that_is_catching_up_stops_where_it_is():
    loop = started(Drives())
    loop.runner.follow({name: own | {"time": [-8, 12]} for name, own in COLUMN.items()})
    loop.run(20)
    loop.runner.hold()
    assert moved(loop.run(60)) < 0.04


@cache
def room(noise):
    """A heater at 40 C, whose room is warmed by the weather too."""
    rng = np.random.default_rng(0)
    own = {"outputs": ["T"], "inputs": ["power"], "exogenous": ["outside"], "feedforward": ["outside"]}
    own |= {"limits": {"power": [0, 100]}, "set_point": {"T": 40}, "offset": True}
    keys = {"sample_time": 1, "subsystems": {"room": own}}
    keys |= {"tuning": "auto"} if noise == "estimate" else {"noise": {"model": noise, "bound": 0.06}}
    power, outside = np.repeat(rng.uniform(30, 70, 60), 5), np.repeat(rng.uniform(5, 15, 30), 10)
    T = [40.0]
    for k in range(299):
        T.append(warmed(T[-1], power[k], outside[k], rng))
    return dh.synthesize(keys, dh.log_from_arrays(keys, np.c_[T], np.c_[power], np.c_[outside])), keys


def warmed(T, power, outside, rng):
    return T + 0.1 * (outside + 0.6 * power - T) + rng.uniform(-0.03, 0.03)


def heated(noise, sensor=lambda k, T: T, weather=lambda k: 10.0, push=0.0, **runtime):
    """The temperatures and the commands from sample 60 on, which is when a `push` comes."""
    controller, keys = room(noise)
    runner, rng, T, rows = controller.runner(keys | {"runtime": runtime}), np.random.default_rng(1), 40.0, []
    for k in range(140):
        T += push * (k == 60)
        power = runner.step({"room": {"T": sensor(k, T), "outside": weather(k)}})["room"]["power"]
        rows.append((T, power))
        T = warmed(T, power, 10.0, rng)
    return np.array(rows[60:]).T


NOISES = pytest.mark.parametrize("noise", ["estimate", "per_sample"])


@pytest.mark.parametrize(("noise", "sentinel"), [("estimate", -9999), ("estimate", 0), ("per_sample", 65535)])
def test_a_sentinel_is_bridged_and_then_stops_the_loop_in_its_own_name(noise, sentinel):
    assert np.ptp(heated(noise, lambda k, T: sentinel if 70 <= k < 73 else T)[1]) < 1.5 * np.ptp(heated(noise)[1])
    with pytest.raises(dh.DhinfError, match=f"room: the sensor of T reads {sentinel},"):
        heated(noise, lambda k, T: sentinel if 70 <= k < 74 else T)


@NOISES
def test_a_sentinel_at_the_start_or_in_the_weather_is_not_believed(noise):
    with pytest.raises(dh.DhinfError, match="reads -9999, which is too far from the log"):
        heated(noise, lambda k, T: -9999)
    assert np.ptp(heated(noise, weather=lambda k: -9999 if 70 <= k < 90 else 10.0)[1]) < 1.5 * np.ptp(heated(noise)[1])


@NOISES
@pytest.mark.parametrize("push", [-3, -30])
def test_a_real_push_is_answered(noise, push):
    T, power = heated(noise, push=push)
    assert power[:2].max() > power[-1] + 5 and abs(T[-1] - 40) < 0.2


def test_a_push_on_a_slow_plant_is_answered_though_its_coarse_sensor_then_stands_still():
    own = {"outputs": ["T"], "inputs": ["power"], "limits": {"power": [0, 100]}, "set_point": {"T": 40}}
    keys = {"sample_time": 1, "tuning": "auto", "accept": "approximate", "subsystems": {"room": own}}
    power, T = np.repeat(np.random.default_rng(0).uniform(0, 100, 30), 50), [40.0]
    for u in power[:-1]:
        T.append(T[-1] + (10 + 0.6 * u - T[-1]) / 200)
    runner = dh.synthesize(keys, dh.log_from_arrays(keys, np.c_[np.round(np.multiply(T, 4)) / 4], np.c_[power])).runner(
        keys
    )
    now = 40.0
    for k in range(600):
        now -= 4 * (k == 200)
        now += (10 + 0.6 * runner.step({"room": {"T": round(4 * now) / 4}})["room"]["power"] - now) / 200
    assert runner.glitches == 1 and now == pytest.approx(40, abs=0.3)


def test_a_hold_keeps_the_set_point_of_a_process_that_only_answers_the_weather():
    controller, keys = room("estimate")
    runner, rng, T, rows = controller.runner(keys), np.random.default_rng(1), 40.0, []
    for k in range(200):
        outside = 10 + 4 * np.sin(k / 5) * (k < 120)
        if k == 100:
            runner.hold()
        T = warmed(T, runner.step({"room": {"T": T, "outside": outside}})["room"]["power"], outside, rng)
        rows.append(T)
        T += k == 97
    assert np.mean(rows[-30:]) == pytest.approx(40, abs=0.03)


def test_a_runner_finds_a_frozen_sensor():
    with pytest.raises(dh.DhinfError, match="room: the state T is frozen at 40"):
        heated("estimate", lambda k, T: 40.0 if k > 50 else T)


def test_a_sensor_that_seems_to_have_come_to_rest_is_frozen_once_its_input_is_pushed():
    last = iter([39.0, 39.0 + 1e-9])
    with pytest.raises(dh.DhinfError, match="room: the state T is frozen at 39"):
        heated(
            "estimate", lambda k, T: next(last, 39.0 + 2e-9) if k > 20 else T, on_model_change="warn"
        )  # no probe finds it first
