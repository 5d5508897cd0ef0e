import doctest
import re

import control
import numpy as np
import pytest
from commands import ROOT

import dhinf_ros as dh

NETWORK = {
    "sample_time": 0.1,
    "noise": {"model": "energy", "bound": 0.001},
    "subsystems": {
        "a": {"states": ["x"], "inputs": ["u"], "neighbors": ["b"]},
        "b": {"states": ["x"], "inputs": ["u"]},
    },
}
CONTINUOUS = control.ss([[-1, 0], [0, -2]], np.eye(2), np.eye(2), 0)


@pytest.mark.parametrize("method", ["static", "dynamic", "elimination"])
def test_python_control_closes_the_same_loop(method):
    plant = control.ss([[0.9, 0.1], [0.2, 0.8]], np.eye(2), np.eye(2), 0, 0.1)
    controller = dh.synthesize(NETWORK, dh.simulate(NETWORK, plant), method=method)
    theirs, ours = control.feedback(plant, controller.state_space(), sign=1), controller.closed_loop(plant)
    assert ours.dt == 0.1 and ours(np.exp(0.3j)) == pytest.approx(theirs(np.exp(0.3j)))
    theta = controller.theta("a")
    assert np.array_equal(np.block([[theta.A, theta.B], [theta.C, theta.D]]), controller._record.parts["a"].theta)


def test_a_continuous_plant_is_sampled():
    models = dh.consistency_set(NETWORK, dh.simulate(NETWORK, CONTINUOUS), "a")
    assert models.contains(np.array([[np.exp(-0.1), 0, 1 - np.exp(-0.1)]]))


def test_arrays_in_either_form():
    values = dh.simulate(NETWORK, CONTINUOUS).values
    x, u = values[::2].T, values[1::2].T
    by_name = dh.log_from_arrays(NETWORK, {"a": x[:, 0], "b": x[:, 1]}, {"a": u[:, :1], "b": u[:, 1]})
    assert np.array_equal(by_name.values, values)
    assert dh.synthesize(NETWORK, dh.log_from_arrays(NETWORK, x, u[:-1])).gamma == dh.synthesize(NETWORK, by_name).gamma
    with pytest.raises(dh.BadInput, match=r"x: found the shape \(2, 201\), expected \(samples, 2\)"):
        dh.log_from_arrays(NETWORK, x.T, u.T)


def test_a_plant_that_does_not_fit():
    with pytest.raises(dh.BadInput, match="a neighbour's input"):
        dh.synthesize_from_model(NETWORK, control.ss(np.eye(2), np.ones((2, 2)), np.eye(2), 0, 0.1))
    with pytest.raises(dh.BadInput, match="sample time"):
        dh.simulate(NETWORK, CONTINUOUS.sample(0.2))


def test_the_manual_lists_the_public_names_and_its_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual, names = (ROOT / "docs" / "python.md").read_text(), {}
    assert all(f"`{name}" in manual and getattr(dh, name) for name in dh.__all__)
    for block in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(block, names)
    assert names["controller"].gamma > 1


@pytest.mark.parametrize("name", dh.__all__)
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rooms = {"a": {"states": ["t"], "inputs": ["q"], "neighbors": ["b"]}, "b": {"states": ["t"], "inputs": ["q"]}}
    network = {"sample_time": 1, "noise": {"model": "per_sample", "bound": 0.05}, "subsystems": rooms}
    plant = control.ss([[0.9, 0.1], [0.2, 0.7]], np.eye(2), np.eye(2), 0, dt=1)
    names = {"dh": dh, "np": np, "network": network, "plant": plant, "log": dh.simulate(network, plant)}
    public, runner = getattr(dh, name), doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(public, name, globs=names):
        runner.run(example)
    assert public.__doc__ and not runner.failures
    assert runner.tries or issubclass(public, dh.DhinfError)
