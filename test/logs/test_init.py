"""`dhinf init`: from logs alone to a network file that reads them."""

import numpy as np
import pytest
import test_bags as bags
import yaml
from commands import dhinf
from sample_logs import write

import dhinf_ros as dh

COUNT = 300
TIMES = 0.5 * np.arange(COUNT)


def chain():
    """The states and inputs of three tanks in a row: 0 feeds 1, 1 feeds 2, and 0 and 2 do not touch."""
    rng = np.random.default_rng(5)
    inputs = np.repeat(rng.uniform(10, 20, size=(COUNT // 3, 3)), 3, axis=0).round(2)
    A = np.array([[0.6, 0, 0], [0.3, 0.6, 0], [0, 0.3, 0.6]])
    states = np.zeros((COUNT, 3))
    for k in range(COUNT - 1):
        states[k + 1] = A @ states[k] + 0.5 * inputs[k] + 0.05 * rng.normal(size=3)
    return states.T, inputs.T


X, U = chain()


def tanks(output, command, names="abc"):
    columns = {"time": TIMES}
    for name, x, u in zip(names, X, U, strict=True):
        columns |= {output.format(name): x, command.format(name): u}
    return columns


def drafted(tmp_path, *arguments):
    result = dhinf("init", *arguments, "--out", tmp_path / "network.yaml")
    assert result.code == 0, result.err
    return dh.load_network(tmp_path / "network.yaml")


def assert_tanks(network, names, files):
    assert network.names == list(names)
    assert network.sample_time == 0.5
    assert network.graph == {names[0]: (names[1],), names[1]: (names[0], names[2]), names[2]: (names[1],)}
    log = dh.read_log(network, files)
    for name, x, u in zip(names, X, U, strict=True):
        keys = network.subsystems[name].keys
        found = log.of([(name, signal) for signal in keys.states + keys.inputs])
        assert found[:, : COUNT - 1] == pytest.approx(np.array([x, u])[:, :-1])


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        (tanks("{}/level", "{}/pump"), "abc"),
        (tanks("{}_level (m)", "{}_pump (%)"), "abc"),
        (tanks("Temperature {}", "Heater {}", "123"), ["unit1", "unit2", "unit3"]),
        (tanks("T{}", "Q{}", "123") | {"Set Point 1": [3] * COUNT}, ["unit1", "unit2", "unit3"]),
        (tanks("Z0{}_TEMP", "Z0{}_kWh", "123"), ["Z01", "Z02", "Z03"]),
        (tanks("/rig/{}/x", "/rig/{}/u"), ["rig/a", "rig/b", "rig/c"]),
        (tanks("{}/x: #1", "{}/u [", ["null", "=on", "01"]), ["null", "=on", "01"]),
    ],
)
def test_subsystems_and_neighbours_come_from_the_headings_and_the_data(tmp_path, columns, names):
    file = write(tmp_path / "log.csv", columns, separator=";")
    assert_tanks(drafted(tmp_path, file), names, file)
    assert list(yaml.safe_load((tmp_path / "network.yaml").read_text())["subsystems"]) == list(names)


def test_the_draft_marks_its_guesses_and_gives_a_controller(tmp_path):
    file = write(tmp_path / "log.csv", tanks("{}/level", "{}/pump") | {"outdoor": np.sin(TIMES), "who": ["me"] * COUNT})
    listed = dhinf("init", file).out
    assert "who holds no numbers" in listed and "exogenous" in listed
    keys = drafted(tmp_path, file, "--inputs", "*/pump").subsystems["b"].keys
    assert keys.limits == {"pump": (0, U[1].max())} and keys.safe_input == {"pump": 0}
    assert keys.operating_point["pump"] == pytest.approx(U[1].mean(), abs=0.01)
    assert keys.exogenous == ["outdoor"]
    lines = {line.split(":")[0].strip(): line for line in (tmp_path / "network.yaml").read_text().splitlines()}
    assert all("# guess" in lines[key] for key in ("sample_time", "b", "outputs", "limits", "neighbors"))
    assert "guess" not in lines["inputs"] and lines["tuning"].startswith("tuning: auto")
    assert dhinf("synthesize", tmp_path / "network.yaml", file, "--out", tmp_path / "controller.json").code == 0


def test_patterns_settle_names_that_do_not_tell(tmp_path):
    file = write(tmp_path / "log.csv", tanks("{}/valve", "{}/speed") | {"spare": X[0]})
    flags = ["--inputs", "[ab]/speed", "--inputs", "C/SPEED", "--outputs", "*/valve"]
    assert_tanks(drafted(tmp_path, file, *flags), "abc", file)


def test_an_input_with_an_unrelated_name_goes_to_the_output_that_it_moves(tmp_path):
    columns = {"time": TIMES, "pump": U[2], "valve": U[0], "fan": U[1], "a/y": X[0], "b/y": X[1], "c/y": X[2]}
    file = write(tmp_path / "log.csv", columns)
    assert_tanks(drafted(tmp_path, file), "abc", file)


def test_a_file_for_each_subsystem_or_for_each_run(tmp_path):
    columns = [{"time": TIMES, "level": x, "pump": u} for x, u in zip(X, U, strict=True)]
    files = [write(tmp_path / f"{name}.csv", own) for name, own in zip("abc", columns, strict=True)]
    assert_tanks(drafted(tmp_path, *files), "abc", files)
    runs = [write(tmp_path / f"run{number}.csv", own) for number, own in enumerate(columns)]
    assert dh.read_log(drafted(tmp_path, *runs), runs).values.shape == (2, 3 * COUNT)


def test_a_later_column_shows_that_the_points_in_the_time_are_thousands(tmp_path):
    columns = {"time (ms)": [f"{1000 * time + 1000:,.0f}".replace(",", ".") for time in TIMES]}
    columns |= {name: [str(value).replace(".", ",") for value in values] for name, values in (("x", X[0]), ("u", U[0]))}
    assert drafted(tmp_path, write(tmp_path / "log.csv", columns, separator=";")).sample_time == 0.5


def test_a_file_with_no_header(tmp_path):
    np.savetxt(tmp_path / "log.txt", np.c_[TIMES, U[0], X[0]])
    network = drafted(tmp_path, tmp_path / "log.txt")
    assert network.signals == [("plant", "column3"), ("plant", "column2")] and network.sample_time == 0.5


@pytest.mark.parametrize(
    "header",
    [",a,,b,,c,\ntime,level,pump,level,pump,level,pump", "Run 7\n\n{}\ns,m,%,m,%,m,%"],
)
def test_a_header_of_several_rows(tmp_path, header):
    file = write(tmp_path / "log.csv", tanks("{}/level", "{}/pump"))
    first, rest = file.read_text().split("\n", 1)
    file.write_text(f"{header.format(first)}\n{rest}")
    assert_tanks(drafted(tmp_path, file), "abc", file)


def test_a_bag_of_joints_with_fast_states(tmp_path):
    records = []
    for k, time in enumerate(TIMES):
        layout = bags.T["std_msgs/msg/MultiArrayLayout"]([], 0)
        records.append(("/arm/commands", time, bags.T["std_msgs/msg/Float64MultiArray"](layout, U[:, k].copy())))
        for moment in (time, time + 0.25):
            arrays = X[:, k].copy(), np.zeros(3), U[:, k].copy()
            state = bags.T["sensor_msgs/msg/JointState"](bags.header(moment), ["hip", "knee", "7"], *arrays)
            records.append(("/joint_states", moment, state))
    bag = bags.write(tmp_path / "bag", records, empty=["/quiet"])
    assert_tanks(drafted(tmp_path, bag), ["hip", "knee", "7"], bag)
    listed = dhinf("init", bag).out
    assert "/quiet is empty" in listed and "/junk cannot be read as std_msgs/msg/Float64" in listed


def test_a_bag_of_robots_with_poses_on_tf(tmp_path):
    vector = bags.T["geometry_msgs/msg/Vector3"]
    records = []
    for k, time in enumerate(TIMES):
        for name, x, u in zip("abc", X[:, k], U[:, k], strict=True):
            rotation = bags.T["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
            pose = bags.T["geometry_msgs/msg/Transform"](vector(x, 0, 0), rotation)
            moved = bags.T["geometry_msgs/msg/TransformStamped"](bags.header(time), f"{name}/base_link", pose)
            records.append(("/tf", time, bags.T["tf2_msgs/msg/TFMessage"]([moved])))
            records.append(
                (f"/{name}/cmd_vel", time, bags.T["geometry_msgs/msg/Twist"](vector(u, 0, 0), vector(0, 0, 0)))
            )
    bag = bags.write(tmp_path / "bag", records)
    assert_tanks(drafted(tmp_path, bag, "--inputs", "*/cmd_vel"), "abc", bag)


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        ({"time": TIMES, "a": X[0], "b": X[1]}, [], "name the inputs with --inputs"),
        ({"time": TIMES, "pump": U[0]}, [], "name the outputs with --outputs"),
        ({"time": TIMES, "x": X[0], "u": U[0]}, ["--inputs", "heat*"], "'heat*' matches none of x, u"),
        ({"time": TIMES, "x": X[0], "u": U[0]}, ["--inputs", "u", "--outputs", "*"], "both match u"),
        ({"time": TIMES, "x": ["4 V", *X[0, 1:]], "u": U[0]}, [], "line 2, column 'x': found '4 V'"),
        ({"sim_time": TIMES, "wall_time": 2 * TIMES, "x": X[0], "u": U[0]}, [], "--log KEY=VALUE"),
        ({"time": TIMES, "x": X[0], "u": U[0]}, ["--log", "unit=ms"], "unknown key 'unit'"),
    ],
)
def test_refusals_say_what_to_add(tmp_path, columns, flags, message):
    result = dhinf("init", write(tmp_path / "log.csv", columns), *flags, "--out", tmp_path / "network.yaml")
    assert result.code == 2 and message in result.err
    assert not (tmp_path / "network.yaml").exists()


def test_settings_go_into_the_draft(tmp_path):
    file = write(tmp_path / "log.csv", {"sim_time": 1000 * TIMES, "wall_time": TIMES**2, "x": X[0], "u": U[0]})
    network = drafted(tmp_path, file, "--log", "time_column=sim_time", "--log", "time_unit=ms")
    assert network.sample_time == 0.5 and network.signals == [("plant", "x"), ("plant", "u")]


def test_an_edited_file_is_never_overwritten(tmp_path):
    file = write(tmp_path / "log.csv", tanks("{}/level", "{}/pump"))
    drafted(tmp_path, file)
    assert drafted(tmp_path, file, "--sample-time", "1.5").sample_time == 1.5
    edited = (tmp_path / "network.yaml").read_text() + "margin: 0.4\n"
    (tmp_path / "network.yaml").write_text(edited)
    assert dhinf("init", file, "--out", tmp_path / "network.yaml").code == 2
    assert (tmp_path / "network.yaml").read_text() == edited


def test_inputs_are_paired_and_outputs_are_chosen_by_effect(tmp_path):
    """The names cross the pumps of a and c over, and b has a sensor that nothing moves."""
    columns = {"time": TIMES, "b/vibration": np.random.default_rng(1).normal(size=COUNT)}
    for name, named, x, u in zip("abc", "cba", X, U, strict=True):
        columns |= {f"{name}/level": x, f"{named}/pump": u}
    network = drafted(tmp_path, write(tmp_path / "log.csv", columns))
    assert network.subsystems["a"].keys.columns == {"pump": "c/pump"}
    assert network.subsystems["b"].keys.controlled == ["level"]


def test_names_stand_where_the_inputs_moved_together(tmp_path):
    """One timer drives both heaters. Each room has a draught that only the other room's thermostat feels early."""
    rng = np.random.default_rng(3)
    timer, draughts = U[0] - 15, 0.5 * rng.normal(size=(2, COUNT))
    heaters = timer + draughts[::-1]
    rooms = np.zeros((2, COUNT))
    for k in range(COUNT - 1):
        rooms[:, k + 1] = 0.6 * rooms[:, k] + 0.5 * heaters[:, k] + draughts[:, k] + 0.05 * rng.normal(size=2)
    columns = {"time": TIMES} | {f"room{i}/temperature": rooms[i] for i in (0, 1)}
    columns |= {f"room{i}/heater": heaters[i] for i in (0, 1)}
    network = drafted(tmp_path, write(tmp_path / "log.csv", columns))
    assert not any(own.keys.columns for own in network.subsystems.values())
