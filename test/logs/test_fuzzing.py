"""Damaged logs give a log or a clear error, and nothing else."""

import random
import re
import tracemalloc

import pytest
import test_bags as bags
from commands import dhinf
from sample_logs import SIGNALS, TIMES, VALUES, network, write
from test_table_shapes import long_frame, mapped, stamp

import dhinf_ros as dh

ROUNDS = 60
TOKENS = [
    *(b"", b",", b";", b"\t", b" ", b'"', b"\n", b"\r", b"#", b"//", b"\0", b"\xff", b"-", b":", b"nan", b"inf", b"0"),
    *(b"1e308", b"-1e308", b"1e-320", b"9" * 400, b"time", b"sec", b"T", b"date", b"value", b"left", b"=", b"(ms)"),
    *(b"2024-03-01 10:00:00", b"13/13/2024", b"99999999999:00", b"(" * 3000, b"1," * 3000),
]
JOINTS = network(*(mapped(level=("/j", f"position[{name}]"), pump=("/j", f"effort[{name}]")) for name in "ab"))


def text_samples(folder):
    """Files of every shape that our own code parses, each with its network."""
    plain = write(folder / "plain.csv", {"time": TIMES} | SIGNALS).read_text()
    dates = {"date": ["01.03.2024"] * len(TIMES), "time": [f"10:00:{time:04.1f}" for time in TIMES]}
    texts = [
        plain,
        plain.replace(",", ";").replace(".", ","),
        ",left,,right,\ntime,level,pump,level,pump\n" + plain.split("\n", 1)[1],
        long_frame().to_csv(index=False),
        write(folder / "dates.csv", dates | SIGNALS).read_text(),
        write(folder / "clocks.csv", {"sec": TIMES // 1, "nanosec": TIMES % 1 * 1e9, "t": TIMES} | SIGNALS).read_text(),
        write(folder / "untimed.csv", {"T": TIMES**2, "tick": TIMES} | SIGNALS).read_text(),
    ]
    echo = "".join(f"{stamp(k)},,a,b,{x},{y},,{u},{v}\n" for k, (x, u, y, v) in enumerate(VALUES))
    return [*((text.encode(), network()) for text in texts), (echo.encode(), JOINTS)]


def mutated_text(data, rng):
    """Replace some cells and separators, most often in the first lines, and sometimes cut the rest off."""
    pieces = re.split(rb"([,;\n])", data)
    for _ in range(rng.randint(1, 4)):
        pieces[int(len(pieces) * rng.random() ** 3)] = rng.choice(TOKENS)
    return b"".join(pieces[: rng.choice([len(pieces), len(pieces), rng.randint(1, 60)])])


def mutated_bytes(data, rng):
    changed = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        changed[rng.randrange(len(data))] = rng.choice([0, 127, 255, rng.randrange(256)])
    return bytes(changed[: rng.choice([len(data), rng.randrange(1, len(data))])])


def is_read(net, source):
    """Any exception but `BadInput` fails the test."""
    try:
        log = dh.read_log(net, source)
    except dh.BadInput:
        return False
    assert log.values.shape == (len(net.signals), len(log.links) + 1)
    return True


def test_damaged_text(tmp_path):
    rng = random.Random(0)
    file = tmp_path / "log.csv"
    for data, net in text_samples(tmp_path):
        outcomes = set()
        for number in range(ROUNDS):
            file.write_bytes(mutated_text(data, rng))
            outcomes.add(is_read(net, file))
            if number % 4 == 0:
                assert dhinf("init", file, "--out", tmp_path / "network.yaml").code in (0, 2)
        assert outcomes == {True, False}


@pytest.mark.parametrize("kind", ["MCAP", "SQLITE3", "ROS1"])
def test_damaged_bags(tmp_path, kind):
    rng = random.Random(0)
    if kind == "ROS1":
        file = bags.write_ros1(tmp_path / "run.bag", None)
    else:
        file = next(bags.write(tmp_path / "bag", bags.messages(), kind).glob("bag*"))
    data = file.read_bytes()
    outcomes = set()
    for _ in range(ROUNDS // 3):
        file.write_bytes(mutated_bytes(data, rng))
        outcomes.add(is_read(bags.network(), file))
    assert outcomes == {True, False}


def test_a_wild_time_stamp_costs_no_memory(tmp_path):
    file = write(tmp_path / "log.csv", {"time": [*TIMES[:-1] / 2, 1e15]} | SIGNALS)
    tracemalloc.start()
    assert is_read(network(), file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 << 20
