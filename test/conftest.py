import os
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
pytest.register_assert_rewrite("world", "commands", "rules", "move_rules", "schedules")

# The workers take whole files in this order, so the short ones come last and none is left to finish alone.
SLOW_FOLDERS = ("ros", "protocol", "controller", "design")


def pytest_configure(config):
    config.addinivalue_line(
        "markers", "realtime: follows the wall clock, so only tests of a lower priority run beside it"
    )


def pytest_collection_modifyitems(items):
    places = {folder: place for place, folder in enumerate(SLOW_FOLDERS)}
    items.sort(key=lambda item: places.get(item.path.parent.name, len(places)))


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
