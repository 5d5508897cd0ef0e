import contextlib
import types

import pytest
from commands import DHINF, Background, write_yaml

import dhinf_ros as dh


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
