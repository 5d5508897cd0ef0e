import contextlib
import ctypes
import os
import sys
import types
from pathlib import Path

import pytest
from commands import DHINF, Background, write_yaml
from interfaces import built_prefix

import dhinf_ros as dh


@pytest.fixture
def built_types(monkeypatch):
    """tf2_msgs, control_msgs and nav2_msgs, for this process and for those that it starts."""
    if not Path(sys.prefix, "share", "rosidl_default_generators").is_dir():
        pytest.skip("the generators of ROS interfaces are not installed")
    prefix = built_prefix()
    (packages,) = prefix.glob("lib/python*/site-packages")
    monkeypatch.syspath_prepend(packages)
    monkeypatch.setenv("PYTHONPATH", str(packages), prepend=os.pathsep)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(prefix / "lib"), prepend=os.pathsep)
    for library in prefix.glob("lib/*typesupport*_c.so"):  # ROS looks for them by name, on a path that is fixed by now
        ctypes.CDLL(str(library))


@pytest.fixture
def lab(tmp_path, domain):
    """Deploys a controller that was designed offline on the rig's heaters. All that is started ends with the test."""
    from rig import Rig, heater_plant

    with contextlib.ExitStack() as stack:

        def prepare(keys, **rig_options):
            write_yaml(lab.network, keys)
            dh.synthesize(keys, dh.simulate(keys, heater_plant(), samples=60)).save(tmp_path / "deployed.json")
            return stack.enter_context(Rig(**rig_options))

        def start(*words):
            log = tmp_path / f"{words[0]}_{len(list(tmp_path.glob('*.txt')))}.txt"
            return stack.enter_context(Background(log, [*DHINF, *words]))

        def up(out, *more, on_sim_time=True):
            options = ["--out", tmp_path / out, "--controller", tmp_path / "deployed.json", *more]
            return start("up", lab.network, *options, *["--use-sim-time"] * on_sim_time)

        lab = types.SimpleNamespace(network=tmp_path / "network.yaml", prepare=prepare, start=start, up=up)
        yield lab
