"""One small run of two subsystems, for the tests of the readers."""

import numpy as np
import pytest

import dhinf_ros as dh
from dhinf_ros._data.transitions import transitions

COUNT = 40
TIMES = 0.1 * np.arange(COUNT)
NAMES = ["left/level", "left/pump", "right/level", "right/pump"]
VALUES = np.random.default_rng(2).normal(size=(COUNT, 4)).round(5)
SIGNALS = dict(zip(NAMES, VALUES.T, strict=True))
WITH_GAP = np.delete(np.arange(COUNT), [10, 11])
"""The rows of a log that lost two, and then the samples from which a transition starts."""
AROUND_GAP = [k for k in range(COUNT - 1) if k not in (9, 10, 11)]


def network(left=None, right=None, **keys):
    own = {"states": ["level"], "inputs": ["pump"]}
    subsystems = {"left": own | {"neighbors": ["right"]} | (left or {}), "right": own | (right or {})}
    return dh.load_network({"sample_time": 0.1, "subsystems": subsystems} | keys)


def write(path, columns, rows=slice(None), separator=","):
    """A CSV file of `columns`, a mapping from headings to cells."""
    cells = np.array([[str(cell) for cell in column] for column in columns.values()]).T[rows]
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(separator.join(row) + "\n" for row in [list(columns), *cells]), encoding="utf-8")
    return path


def assert_run(log, samples=range(COUNT - 1)):
    """Both subsystems have exactly the transitions that start at `samples`."""
    samples = np.array(samples)
    for name, regressors in (("left", [0, 2, 1]), ("right", [2, 0, 3])):
        data = transitions(network(), log, name)
        assert pytest.approx(VALUES[samples][:, regressors]) == data.Z.T
        assert pytest.approx(VALUES[samples + 1, regressors[0]]) == data.following[0]


def refusal(source, net=None):
    with pytest.raises(dh.BadInput) as error:
        dh.read_log(net or network(), source)
    return str(error.value)
