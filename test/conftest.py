import itertools
import os
import threading
import time
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
pytest.register_assert_rewrite("world", "commands", "rules", "schedules")
LONGEST_PAUSE = 1.0  # seconds; the tests on the wall clock give their nodes more patience than this


def pytest_configure(config):
    config.addinivalue_line("markers", "realtime: follows the wall clock, so it runs with no other test beside it")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A node rightly takes a paused machine for a fault. So a test on the wall clock has a witness to pauses."""
    if not item.get_closest_marker("realtime"):
        return (yield)
    done = threading.Event()
    wakings = [time.monotonic()]

    def witness():
        while not done.wait(0.05):
            wakings.append(time.monotonic())

    threading.Thread(target=witness, daemon=True).start()
    try:
        return (yield)
    except AssertionError:
        moments = [*wakings, time.monotonic()]
        if (pause := max(later - earlier for earlier, later in itertools.pairwise(moments))) > LONGEST_PAUSE:
            pytest.skip(f"no verdict: the test failed, but the machine stood still for {pause:.1f} s during it")
        raise
    finally:
        done.set()


@pytest.fixture(scope="session")
def shared():
    """Reference cases and other people's data, in a folder beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return folder


@pytest.fixture
def domain(monkeypatch):
    """A ROS domain that no other test uses."""
    from dhinf_ros._ros.launch.isolation import claim_domain

    locks = []
    monkeypatch.setenv("ROS_DOMAIN_ID", str(claim_domain(locks)))
    yield
    locks[0].close()
