"""Bags written by `rosbags`, which shares no code with the reader's storage layer."""

import sqlite3

import numpy as np
import pytest
import zstandard
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from rosbags.highlevel import AnyReader
from rosbags.rosbag1 import Writer as Ros1Writer
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions
from dhinf_ros._logs import unpacking
from dhinf_ros._logs.bags.writing import BagWriter

STORE = get_typestore(Stores.LATEST)
STORE.register(get_types_from_msg("float32 level\nstring note", "lab/msg/Tank"))
T = STORE.types
EPOCH, TS, COUNT = 1_700_000_000, 0.1, 60
RNG = np.random.default_rng(1)
X, U = RNG.normal(size=(COUNT, 2)), RNG.normal(size=COUNT)
TOPICS = {
    "q": {"topic": "/joints", "field": "position[elbow]"},
    "v": {"topic": "joints", "field": "velocity[elbow]"},
    "u": {"topic": "/effort", "field": "data[1]"},
}


def network(topics=TOPICS, **keys):
    return dh.load_network(
        {"sample_time": TS, "subsystems": {"arm": {"states": ["q", "v"], "inputs": ["u"], "topics": topics}}} | keys
    )


def header(time):
    seconds, nanoseconds = divmod(round(time * 1e9), 10**9)
    return T["std_msgs/msg/Header"](T["builtin_interfaces/msg/Time"](EPOCH + seconds, nanoseconds), "")


def joints(time, x, swap=False):
    order = slice(None, None, -1 if swap else 1)
    position, velocity = (np.array([value, 9.0])[order].copy() for value in x)
    return T["sensor_msgs/msg/JointState"](header(time), ["elbow", "wrist"][order], position, velocity, np.zeros(0))


def effort(u):
    return T["std_msgs/msg/Float64MultiArray"](T["std_msgs/msg/MultiArrayLayout"]([], 0), np.array([7.0, u]))


def messages(samples=range(COUNT), stamp=lambda k: k * TS):
    for k in samples:
        yield "/joints", k * TS + 0.002, joints(stamp(k), X[k], swap=k % 3 == 0)
        yield "/effort", k * TS + 0.005, effort(U[k])


def write(path, records, storage="MCAP", compression=None, empty=()):
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage])
    if compression:
        writer.set_compression(CompressionMode[compression], CompressionFormat.ZSTD)
    with writer:
        connections = {
            topic: writer.add_connection(topic, "std_msgs/msg/Float64", typestore=STORE) for topic in (*empty, "/junk")
        }
        writer.write(connections["/junk"], EPOCH * 10**9, b"not a message")
        for topic, time, message in sorted(records, key=lambda record: record[1]):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=STORE)
            writer.write(
                connections[topic], EPOCH * 10**9 + round(time * 1e9), STORE.serialize_cdr(message, message.__msgtype__)
            )
    return path


def assert_transitions(log, samples, net=None):
    data, samples = transitions(net or network(), log, "arm"), np.array(samples)
    assert pytest.approx(np.c_[X[samples], U[samples]]) == data.Z.T
    assert pytest.approx(X[samples + 1]) == data.following.T


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", [None, "FILE", "MESSAGE"])
@pytest.mark.parametrize("form", ["folder", "bare file", "no metadata"])
def test_storage_forms(tmp_path, storage, compression, form):
    bag = write(tmp_path / "bag", messages(), storage, compression)
    if form != "folder":
        (bag / "metadata.yaml").unlink()
    log = dh.read_log(network(), next(bag.iterdir()) if form == "bare file" else bag)
    assert_transitions(log, range(COUNT - 1))
    assert not log.notes


def test_a_bag_that_needs_a_copy_on_a_full_disk(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    write(tmp_path / "bag", messages(), "SQLITE3")
    (file,) = (tmp_path / "bag").glob("*.db3")
    file.with_name(f"{file.name}-journal").touch()
    monkeypatch.setattr("shutil.copyfile", full)
    with pytest.raises(dh.BadInput, match="No space left"):
        dh.read_log(network(), tmp_path / "bag")


def test_a_split_bag_is_read_in_order(tmp_path):
    (tmp_path / "split").mkdir()
    for part in range(12):
        piece = write(tmp_path / f"part{part}", messages(range(5 * part, 5 * part + 5)))
        next(piece.glob("*.mcap")).rename(tmp_path / "split" / f"run_{part}.mcap")
    assert_transitions(dh.read_log(network(), tmp_path / "split"), range(COUNT - 1))


def test_no_type_definitions(tmp_path):
    bag = write(tmp_path / "bag", messages(), "SQLITE3")
    database = sqlite3.connect(next(bag.glob("*.db3")))
    database.execute("DROP TABLE message_definitions")
    database.close()
    assert_transitions(dh.read_log(network(), bag), range(COUNT - 1))


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("packed", [False, True])
def test_a_file_cut_short(tmp_path, storage, packed):
    padding = [("/pad", k * TS, T["lab/msg/Tank"](0.0, RNG.bytes(25_000).hex())) for k in range(COUNT)]
    file = next(write(tmp_path / "bag", [*messages(), *padding], storage).glob("bag*"))
    content = zstandard.compress(file.read_bytes()) if packed else file.read_bytes()
    file.write_bytes(content[: len(content) * 6 // 10])
    log = dh.read_log(network(), file)
    count = transitions(network(), log, "arm").count
    assert 10 < count < COUNT - 10 and "cut short" in log.notes[0]
    assert_transitions(log, range(count))


def test_odometry_twist_and_a_custom_type(tmp_path):
    vector, records = T["geometry_msgs/msg/Vector3"], []
    for k in range(COUNT):
        twist = T["geometry_msgs/msg/Twist"](vector(0.0, 0.0, 0.0), vector(0.0, 0.0, U[k]))
        pose = T["geometry_msgs/msg/Pose"](
            T["geometry_msgs/msg/Point"](X[k, 0], 0.0, 0.0), T["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
        )
        placed = T["geometry_msgs/msg/PoseWithCovariance"](pose, np.zeros(36))
        moving = T["geometry_msgs/msg/TwistWithCovariance"](twist, np.zeros(36))
        odometry = T["nav_msgs/msg/Odometry"](header(k * TS), "", placed, moving)
        records += [
            ("/odom", k * TS, odometry),
            ("/tank", k * TS, T["lab/msg/Tank"](X[k, 1], "")),
            ("/cmd", k * TS, twist),
        ]
    fields = {"q": ("/odom", "pose.pose.position.x"), "v": ("/tank", "level"), "u": ("/cmd", "angular.z")}
    net = network({name: {"topic": topic, "field": field} for name, (topic, field) in fields.items()})
    assert_transitions(dh.read_log(net, write(tmp_path / "bag", records)), range(COUNT - 1))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"topic": "/gone"}, "/gone is missing; the bag has /effort, /joints, /junk, /quiet"),
        ({"topic": "/quiet"}, "/quiet is empty"),
        ({"topic": "/junk"}, "cannot decode /junk"),
        ({"topic": "/joints", "field": "position[knee]"}, "its joints are elbow, wrist"),
        ({"topic": "/joints", "field": "effort[elbow]"}, "no message on /joints has a number at effort[elbow]"),
        ({"topic": "/joints", "field": "pose.x"}, "has no field 'pose'"),
        ({"topic": "/effort"}, "'data' is not a single number"),
    ],
)
def test_refusals_name_the_topic(tmp_path, source, message):
    with pytest.raises(dh.BadInput) as error:
        dh.read_log(network(TOPICS | {"u": source}), write(tmp_path / "bag", messages(), empty=["/quiet"]))
    assert message in str(error.value)


@pytest.mark.parametrize("topic", ["/joints", "/effort"])
def test_a_dropout_and_a_late_start(tmp_path, topic):
    kept = [record for record in messages() if record[0] != topic or not (record[1] < 0.5 or 2.0 < record[1] < 2.3)]
    lost = range(19 if topic == "/joints" else 20, 23)
    assert_transitions(
        dh.read_log(network(), write(tmp_path / "bag", kept)), [k for k in range(5, COUNT - 1) if k not in lost]
    )


def test_an_input_published_on_change_is_held(tmp_path):
    changes = [0, 3, 4, 11, 20, 22, 41]
    records = [record for record in messages() if record[0] == "/joints" or int(record[1] / TS) in changes]
    log = dh.read_log(network(), write(tmp_path / "bag", records))
    assert log.values[2] == pytest.approx(np.repeat(U[changes], np.diff([*changes, COUNT])))


def test_fast_states_are_sampled_when_the_input_changes(tmp_path):
    times = np.arange(0, 3, 0.0073)
    records = [("/joints", time, joints(time, [np.sin(time), time])) for time in times]
    records += [("/effort", 0.44 + k * TS, effort(U[k])) for k in range(20)]
    data = transitions(network(), dh.read_log(network(), write(tmp_path / "bag", records)), "arm")
    assert data.Z[2] == pytest.approx(U[:19])
    assert data.Z[1] == pytest.approx(0.44 + TS * np.arange(19), abs=0.002)
    assert data.Z[0] == pytest.approx(np.sin(data.Z[1]), abs=1e-4)


def test_header_and_receive_time_that_disagree(tmp_path):
    bag = write(tmp_path / "bag", messages(stamp=lambda k: k * TS / 2))
    for net in (network(sample_time=TS / 2), network(log={"time": "receive"})):
        log = dh.read_log(net, bag)
        assert "header and receive time disagree on /joints" in log.notes[0]
        assert_transitions(log, range(COUNT - 1), net)


def test_a_header_clock_that_jumps_back_and_duplicates(tmp_path):
    records = list(messages(stamp=lambda k: (k % 35) * TS))
    log = dh.read_log(network(), write(tmp_path / "bag", records + records[20:24]))
    assert_transitions(log, [k for k in range(COUNT - 1) if k != 34])


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_runs_before_and_after_a_reset_of_the_receive_clock_are_not_mixed(tmp_path, storage):
    writer = BagWriter(tmp_path / "bag", storage)
    writer.add_topic("/joints", "sensor_msgs/msg/JointState")
    writer.add_topic("/effort", "std_msgs/msg/Float64MultiArray")
    for topic, time, message in messages(stamp=lambda k: (k % 35) * TS):
        data = bytes(STORE.serialize_cdr(message, message.__msgtype__))
        writer.write(topic, EPOCH * 10**9 + round(time % (35 * TS) * 1e9), data)
    writer.close()
    assert_transitions(dh.read_log(network(), tmp_path / "bag"), [k for k in range(COUNT - 1) if k != 34])


def finger(time):
    return T["sensor_msgs/msg/JointState"](header(time), ["finger"], np.ones(1), np.zeros(0), np.zeros(0))


def test_another_publisher_with_another_clock_shifts_nothing(tmp_path):
    others = [("/joints", 0.005 + k * TS / 2, finger(k * TS / 2 - 0.3)) for k in range(2 * COUNT)]
    bag = write(tmp_path / "bag", [*messages(), *others])
    log = dh.read_log(network(), bag)
    assert_transitions(log, range(COUNT - 1))
    assert not log.notes
    with pytest.raises(dh.BadInput, match=r"position\[0\] is 'wrist' in one message and 'finger' in another"):
        dh.read_log(network(TOPICS | {"q": {"topic": "/joints", "field": "position[0]"}}), bag)


def test_a_publisher_that_names_the_joint_but_gives_only_its_effort_shifts_nothing(tmp_path):
    def sensed(time):
        return T["sensor_msgs/msg/JointState"](header(time - 0.25), ["elbow"], np.zeros(0), np.zeros(0), np.ones(1))

    others = [("/joints", time, sensed(time)) for time in TS * np.arange(COUNT) + 0.004]
    assert_transitions(dh.read_log(network(), write(tmp_path / "bag", [*messages(), *others])), range(COUNT - 1))


def test_needed_signals_on_different_clocks_are_reported(tmp_path):
    others = [("/joints", k * TS, finger(k * TS - 0.08)) for k in range(COUNT)]
    net = network(TOPICS | {"v": {"topic": "/joints", "field": "position[finger]"}})
    log = dh.read_log(net, write(tmp_path / "bag", [*messages(), *others]))
    assert "the stamps of arm/v are 0.078 s behind those of arm/q" in log.notes[0]


def test_a_pose_from_tf_has_its_own_stamps_and_an_unwrapped_yaw(tmp_path):
    def moved(time, frame, x, yaw):
        rotation = T["geometry_msgs/msg/Quaternion"](0, 0, np.sin(yaw / 2), np.cos(yaw / 2))
        transform = T["geometry_msgs/msg/Transform"](T["geometry_msgs/msg/Vector3"](x, 0, 0), rotation)
        return T["tf2_msgs/msg/TFMessage"]([T["geometry_msgs/msg/TransformStamped"](header(time), frame, transform)])

    yaw = 0.7 * np.arange(COUNT)
    records = [record for record in messages() if record[0] == "/effort"]
    for k in range(COUNT):
        records += [("/tf", k * TS, moved(k * TS, "base", X[k, 0], yaw[k])), ("/tf", k * TS, moved(9, "map", 0, 0))]
    fields = {"q": "transforms[base].transform.translation.x", "v": "transforms[base].transform.rotation.yaw"}
    net = network(TOPICS | {name: {"topic": "/tf", "field": field} for name, field in fields.items()})
    log = dh.read_log(net, write(tmp_path / "bag", records))
    assert log.values == pytest.approx(np.array([X[:, 0], yaw, U]))


def test_bags_of_one_run_are_joined_with_each_other_and_with_a_table(tmp_path):
    records = list(messages(stamp=lambda k: 50 + k * TS))
    states = write(tmp_path / "states", records[::2])
    assert_transitions(dh.read_log(network(), [write(tmp_path / "commands", records[7::2]), states]), range(3, 59))
    (tmp_path / "u.csv").write_text("time,u\n" + "".join(f"{EPOCH + 50 + k * TS},{U[k]}\n" for k in range(COUNT)))
    assert_transitions(dh.read_log(network(), [states, tmp_path / "u.csv"]), range(COUNT - 1))


def write_ros1(path, compression):
    store = get_typestore(Stores.ROS1_NOETIC)
    writer = Ros1Writer(path)
    if compression:
        writer.set_compression(Ros1Writer.CompressionFormat[compression])
    with writer:
        connections = {}
        for topic, time, message in messages():
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            if hasattr(message, "header"):
                message.header = store.types["std_msgs/msg/Header"](0, message.header.stamp, "")
            data = store.serialize_ros1(message, message.__msgtype__)
            writer.write(connections[topic], EPOCH * 10**9 + round(time * 1e9), data)
    return path


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_a_ros1_bag(tmp_path, compression):
    bag = write_ros1(tmp_path / "run.bag", compression)
    assert_transitions(dh.read_log(network(), bag), range(COUNT - 1))
    bag.write_bytes(bag.read_bytes()[:5000])
    with pytest.raises(dh.BadInput, match="rosbag reindex"):
        dh.read_log(network(), bag)


def write_mcap(path, schema, payloads, compression="NONE"):
    """One topic, /rig, in one chunk. `schema` is the type's name, the encoding and the definition."""
    with path.open("wb") as stream:
        writer = McapWriter(stream, chunk_size=1 << 30, compression=CompressionType[compression])
        writer.start()
        channel = writer.register_channel("/rig", "cdr", writer.register_schema(*schema[:2], schema[2].encode()))
        for k, data in enumerate(payloads):
            writer.add_message(channel, round(k * TS * 1e9), bytes(data), 0)
        writer.finish()
    return path


def rig(*fields):
    return network({name: {"topic": "/rig", "field": field} for name, field in zip("qvu", fields, strict=True)})


def sample(k, padding=b""):
    return b"\0\1\0\0" + np.r_[X[k], U[k]].tobytes() + padding


def test_an_idl_schema_with_includes(tmp_path):
    definition = f"""{"=" * 80}
IDL: lab/msg/Rig
// generated
#include "lab/msg/Part.idl"
  #include <std_msgs/msg/Float64.idl>
module lab {{ module msg {{ struct Rig {{ lab::msg::Part part; std_msgs::msg::Float64 u; }}; }}; }};
{"=" * 80}
IDL: lab/msg/Part
module lab {{ module msg {{ struct Part {{ double q; double v; }}; }}; }};
"""
    bag = write_mcap(tmp_path / "run.mcap", ("lab/msg/Rig", "ros2idl", definition), map(sample, range(COUNT)))
    assert_transitions(dh.read_log(rig("part.q", "part.v", "u.data"), bag), range(COUNT - 1))


def test_a_definition_that_is_not_utf8_is_refused_only_where_it_is_needed(tmp_path):
    with (tmp_path / "run.mcap").open("wb") as stream:
        writer = McapWriter(stream)
        writer.start()
        for topic, encoding, definition in [
            ("/camera", "protobuf", b"\xff\xfe"),
            ("/old", "ros2msg", b"float64 data # \xb0C"),
            ("/rig", "ros2msg", b"float64 q\nfloat64 v\nfloat64 u"),
        ]:
            channel = writer.register_channel(topic, "cdr", writer.register_schema("lab/msg/A", encoding, definition))
            for k in range(COUNT):
                writer.add_message(channel, round(k * TS * 1e9), sample(k), 0)
        writer.finish()
    assert_transitions(dh.read_log(rig(*"qvu"), tmp_path / "run.mcap"), range(COUNT - 1))
    with pytest.raises(dh.BadInput, match="cannot decode /old as lab/msg/A: UnicodeDecodeError"):
        dh.read_log(network(TOPICS | {"u": {"topic": "/old"}}), tmp_path / "run.mcap")


def padded_mcap(path, compression):
    schema = "lab/msg/Rig", "ros2msg", "float64 q\nfloat64 v\nfloat64 u\nuint8[9000] noise"
    return write_mcap(path, schema, [sample(k, RNG.bytes(9000)) for k in range(COUNT)], compression)


@pytest.mark.parametrize("compression", ["NONE", "ZSTD", "LZ4"])
def test_an_mcap_cut_inside_its_only_chunk(tmp_path, compression):
    bag = padded_mcap(tmp_path / "run.mcap", compression)
    bag.write_bytes(bag.read_bytes()[:300_000])
    log = dh.read_log(rig(*"qvu"), bag)
    count = transitions(network(), log, "arm").count
    assert 25 < count < 33 and "cut short" in log.notes[0]
    assert_transitions(log, range(count))


def test_a_chunk_with_a_wrong_checksum_gives_no_message(tmp_path):
    bag = padded_mcap(tmp_path / "run.mcap", "NONE")
    bag.write_bytes(bag.read_bytes().replace(X[5].tobytes(), X[6].tobytes()))
    with pytest.raises(dh.BadInput, match="checksum"):
        dh.read_log(rig(*"qvu"), bag)


def test_the_limit_holds_for_an_unpacked_chunk(tmp_path, monkeypatch):
    bags = [write_mcap(tmp_path / f"{kind}.mcap", ("a", "", ""), [bytes(9000)], kind) for kind in ("ZSTD", "LZ4")]
    monkeypatch.setattr(unpacking, "MAX_RECORD", 5000)
    for bag in (*bags, write_ros1(tmp_path / "run.bag", "BZ2")):
        with pytest.raises(dh.BadInput, match="a chunk unpacks to more than the limit"):
            dh.read_log(network(), bag)


@pytest.mark.parametrize("release", [Stores.ROS2_HUMBLE, Stores.ROS2_JAZZY])
def test_a_range_with_no_definition_is_decoded_with_or_without_its_variance(tmp_path, release):
    store = get_typestore(release)
    kind = "sensor_msgs/msg/Range"
    variance = [0.5] if release == Stores.ROS2_JAZZY else []
    ranges = [store.types[kind](header(k * TS), 0, 0.1, *X[k], U[k], *variance) for k in range(COUNT)]
    bag = write_mcap(tmp_path / "run.mcap", (kind, "", ""), [store.serialize_cdr(one, kind) for one in ranges])
    assert_transitions(dh.read_log(rig("min_range", "max_range", "range"), bag), range(COUNT - 1))


def test_a_bag_that_was_never_closed_opens_in_rosbags(tmp_path):
    writer = BagWriter(tmp_path / "bag")
    writer.add_topic("/effort", "std_msgs/msg/Float64MultiArray")
    for k in range(5):
        writer.write(
            "/effort", EPOCH * 10**9 + k, bytes(STORE.serialize_cdr(effort(U[k]), "std_msgs/msg/Float64MultiArray"))
        )
    writer.flush()
    with AnyReader([tmp_path / "bag"]) as reader:
        assert [reader.deserialize(raw, link.msgtype).data[1] for link, _, raw in reader.messages()] == U[:5].tolist()
