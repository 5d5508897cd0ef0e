"""One way to drive the simulators of the packages pcgym, tclab, andes and tep-studio."""

import contextlib
import importlib.util
import io
import runpy
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
from scipy.integrate import odeint

from dhinf_ros._arrays import Array

Simulation = tuple[Callable[[Array, bool], Array], Array]
"""What applies the inputs for one sample, with or without the load, and returns the true outputs; and those at rest.

A plant that has shut down returns NaN.
"""


@cache
def pcgym_model(name: str) -> Any:
    """pcgym itself needs jax and casadi. Its equations need only arrays, so their file is run with numpy."""
    package = importlib.util.find_spec("pcgym")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("pcgym is not installed")
    with mock.patch.dict(sys.modules, {"jax": SimpleNamespace(numpy=np), "jax.numpy": np}):
        return runpy.run_path(str(Path(package.origin).with_name("model_classes.py")))[name]


def integrated(
    slope: Callable[[Array, Array, bool], Any], near: Sequence[float], rest: Sequence[float], step: float, read: Any
) -> Simulation:
    """For dx/dt = slope(x, u, loaded), from where it settles under the inputs `rest`, if it starts `near` there."""
    x = np.array(near, dtype=float)

    def advance(u: Array, loaded: bool, duration: float = step) -> Array:
        x[:] = odeint(lambda now, _: np.ravel(slope(now, u, loaded)), x, [0, duration], mxstep=10**6)[-1]
        return x[read]

    is_at_rest = np.abs(slope(x, np.array(rest), False)).max() * step < 1e-3
    return advance, x[read] if is_at_rest else advance(np.array(rest), False, 1e4 * step)


def heaters() -> Simulation:
    """The load takes 20% of power from the left heater."""
    import tclab

    with contextlib.redirect_stdout(io.StringIO()):
        board = tclab.TCLabModel(synced=False)
    board.tlast = 0.0

    def advance(u: Array, loaded: bool, duration: float = 3.0) -> Array:
        board._Q1, board._Q2 = u[0] - 20 * loaded, u[1]
        board.update(board.tlast + duration)
        return np.array([board._T1, board._T2])

    return advance, advance(np.array([35.0, 35.0]), False, 2000)


def tanks(logged: int) -> Simulation:
    """The inputs are crossed, as each pump fills the other's lower tank most. The load is a leak."""
    model = pcgym_model("four_tank")()

    def slope(levels: Array, u: Array, loaded: bool) -> Array:
        return np.array(model(levels.clip(0), [u[1], u[0]])) - 5e-4 * loaded * np.eye(4)[0]

    return integrated(slope, [0.1] * 4, [6, 6], 10, list(range(logged)))


def extraction() -> Simulation:
    """The load is a tenth more solute in the feed."""
    model = pcgym_model("multistage_extraction")()
    return integrated(
        lambda x, u, loaded: model(x, np.r_[u, 0.66 if loaded else 0.6, 0.05]), [0.3] * 10, [20, 30], 0.05, [8, 1]
    )


def reactor() -> Simulation:
    """At its unstable point. The load is a feed that is 3 K warmer."""
    model = pcgym_model("cstr")(int_method="jax")
    return integrated(lambda x, u, loaded: model(x, np.r_[u, 350 + 3 * loaded, 1]), [0.5, 350], [300], 0.02, [1])


def series() -> Simulation:
    """Two reactors with a recycle. The load is a feed that is 3 K warmer."""
    cool, warm = (pcgym_model("cstr_series_recycle")(T_O=feed) for feed in (298, 301))

    def slope(x: Array, u: Array, loaded: bool) -> Any:
        return (warm if loaded else cool)(x, [u[2], 2e-5, u[0], u[1]])

    return integrated(slope, [90, 300, 80, 300], [310, 310, 4e-5], 2, [1, 3, 2])


def distillation() -> Simulation:
    """Nine stages, whose inputs are the feed and the reflux. The load is a feed that is 5% richer."""
    usual, rich = (pcgym_model("distillation_column")(X_feed=share) for share in (0.2, 0.21))
    return integrated(lambda x, u, loaded: (rich if loaded else usual)(x, u[::-1]), [0.3] * 9, [400, 2], 4, [0, 8])


def exchanger() -> Simulation:
    """Eight cells in counter-flow. The hot flow holds its own outlet, and the load is an inlet that is 3 K warmer."""
    model = pcgym_model("heat_exchanger")()
    return integrated(lambda x, u, loaded: model(x, [*u, 80 + 3 * loaded, 20]), [50] * 24, [8, 12], 1, [21, 2])


def biofilm() -> Simulation:
    """Three stages and an absorber. The load is a tenth more substrate in the feed."""
    model = pcgym_model("biofilm_reactor")()

    def slope(x: Array, u: Array, loaded: bool) -> Any:
        return model(x.clip(0), [u[0], 15, 5.5 if loaded else 5, 0.1, 0.1])

    return integrated(slope, [5.0] * 16, [5], 0.5, [12])


def grid() -> Simulation:
    """Kundur's two areas, with frequencies in hertz. The load is 100 MW more demand."""
    import andes

    andes.config_logger(stream_level=50)
    system = andes.load(andes.get_case("kundur/kundur_full.xlsx"), setup=False, no_output=True, default_config=True)
    system.Toggle.u.v[0] = 0  # the case trips a line
    system.setup()
    system.PQ.config.update(p2p=1, p2z=0)  # so that the demand is a power
    system.PFlow.run()
    system.TDS.config.update(tf=0, tstep=0.1, no_tqdm=1, criteria=0, save_every=0)
    system.TDS.init()
    usual = float(system.PQ.Ppf.v[0])

    def advance(u: Array, loaded: bool) -> Array:
        system.PQ.Ppf.v[0] = usual + loaded
        system.TGOV1.paux0.v[:] = system.TGOV1.R.v * u
        system.TDS.config.tf += 0.5
        return np.asarray(system.GENROU.omega.v * (60 if system.TDS.run(no_summary=True) else np.nan))

    return advance, 60 * system.GENROU.omega.v


_VALVES, _READ = [9, 5, 10, 6, 7], [8, 6, 7, 11, 14]


def _eastman_at_rest() -> tuple[Any, Array, Array]:
    from tep_studio import TennesseeEastmanProcess

    process = TennesseeEastmanProcess()
    readings = process.reset(mode="mode1", seed=1)[0]
    return process, np.array(process.state[38:50]), np.array(readings)


def eastman_valves() -> Array:
    """The five inputs at rest."""
    return _eastman_at_rest()[1][_VALVES]


def eastman() -> Simulation:
    """Five loops of the Tennessee Eastman process, which has noise of its own. The load is its fourth upset."""
    process, valves, readings = _eastman_at_rest()

    def advance(u: Array, loaded: bool) -> Array:
        valves[_VALVES] = u
        result = process.advance(valves, control_interval=0.01, disturbances=loaded * np.eye(28)[3])
        return np.array(result.measurements)[_READ] * (np.nan if result.shutdown_status["terminated"] else 1)

    return advance, readings[_READ]
