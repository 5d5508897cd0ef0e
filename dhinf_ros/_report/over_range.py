"""The figure of a schedule: the plant and the loop at each knot."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from dhinf_ros._arrays import Array
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.behaviour import POOR_DISK_MARGIN, FittedLoop
from dhinf_ros._controller.loops.closed_loop import WholeModel
from dhinf_ros._network.model import Network
from dhinf_ros._report.figures import BLUE, RED, new_figure, short

CAPTION = (
    "On the fitted model. The gain is the first controlled output's answer to a unit step of the first input, after "
    "the usual response time. In red, the knots at which the log is thin."
)


def figure_over_range(network: Network, controller: NetworkController, name: str) -> Figure:
    """Of one subsystem that has a scheduling signal."""
    part = controller.parts[name]
    schedule = part.schedule
    assert schedule is not None and schedule.axis is not None
    times = np.array([knot.response_time for knot in schedule.knots])
    horizon = max(round(np.median(times) / controller.sample_time), 1) + part.structure.delay
    output = part.structure.states.index([*network.subsystems[name].controlled, *part.structure.states][0])
    gains, margins = [], []
    for knot in range(len(times)):
        parts = {other: one.at_knots[knot] for other, one in controller.parts.items()}
        loop = FittedLoop(network, replace(controller, parts=parts), [name])
        model = loop.model()
        found = loop.margins(model)
        margins.append(found.disk if found else np.nan)
        gains.append(_step_response(model, horizon)[loop.xs[name], loop.us[name]][output, :1].sum())
    curves = {
        "the plant's gain": gains,
        "response time (s)": times,
        "disk margin": margins,
        "samples in the log": [knot.samples for knot in schedule.knots],
    }
    values, thin = np.array(schedule.axis.knots), schedule.thin
    figure = new_figure(10, 2.6)
    panels = figure.subplots(1, len(curves))
    for axes, (title, curve) in zip(panels, curves.items(), strict=True):
        axes.plot(values, curve, ".-", color=BLUE)
        axes.plot(values[thin], np.array(curve)[thin], "o", color=RED)
        axes.axhline(0, linewidth=0)
        axes.set(title=title, xlabel=short(schedule.axis.signal))
    panels[2].axhline(POOR_DISK_MARGIN, color=RED, linestyle="--", linewidth=0.8)
    return figure


def _step_response(model: WholeModel, samples: int) -> Array:
    """As (logged states, inputs)."""
    state = np.zeros(model.B.shape)
    for _ in range(samples):
        state = model.A @ state + model.B
    return np.asarray(model.C @ state)
