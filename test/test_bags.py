"""Bags written by `rosbags`, which shares no code with the reader's storage layer."""

import sqlite3

import numpy as np
import pytest
import zstandard
from rosbags.highlevel import AnyReader
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

import dhinf_ros as dh
from dhinf_ros._logs.bag_writer import BagWriter
from dhinf_ros._logs.transitions import transitions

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
