"""The figures of a report. Users' names are drawn as plain text, never as mathematics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.sparse.csgraph import shortest_path

from dhinf_ros._arrays import Array, rms
from dhinf_ros._controller.compiled.scales import scales_of
from dhinf_ros._controller.local import NetworkController
from dhinf_ros._controller.loops.closed_loop import WholeModel, around, gains
from dhinf_ros._data.transitions import Log
from dhinf_ros._design.validation.cross_validation import halves_for
from dhinf_ros._design.validation.on_log import data_of, residuals_of
from dhinf_ros._distributed.graph import nearest
from dhinf_ros._identification.screening.record import Flaw, without
from dhinf_ros._network.actuator_map import ActuatorMap
from dhinf_ros._network.model import Network, Subsystem
from dhinf_ros._report.preview import Preview
from dhinf_ros._report.traces import PhasedSignals

STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}
BLUE, RED, GREY, GREEN = "#1f6fb2", "#c8372d", "#777777", "#2c8c5a"
PHASE_COLOURS = {
    "collecting": "#fbeccb",
    "solving": "#e6e0f3",
    "armed": "#e6e0f3",
    "controlling": "#dcefdf",
    "safe": "#f6dcda",
}
_AIMS: dict[str, Any] = {"set point": "--", "band": ":"}
MOST_STATES = 300
_MOST_NODES, _MOST_POINTS = 150, 1500
_MOST_PANELS = 4
_SAMPLES = 6
_MOST_SAMPLED = 48  # subsystems in all sampled models together, as each is stepped by itself
_MOST_PREVIEWED = 600


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _panel() -> tuple[Figure, Axes]:
    """One plot, of half the page's width."""
    figure = new_figure(4.8, 3.4)
    return figure, figure.subplots()


def log_scale(axes: Axes, which: str) -> None:
    """Log ticks are mathematical text by default, which `STYLE` turns off."""
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = getattr(axes, f"{which}axis"), getattr(axes, f"get_{which}lim")()
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    labelled = "23456789" if high < 6 * low else "25" if high < 40 * low else ""
    axis.set_minor_formatter(lambda value, _: f"{value:g}" if high < 2 * low or f"{value:e}"[0] in labelled else "")


def short(name: str) -> str:
    return "".join(filter(str.isprintable, name if len(name) <= 24 else name[:23] + "\u2026"))


def graph(network: Network, highlighted: Sequence[str]) -> Figure:
    """Laid out by classical scaling of the graph's distances. A large network is cut to the highlighted part."""
    names = nearest(network.graph, highlighted or network.names[:1], _MOST_NODES)
    adjacent = np.array([[other in network.graph[name] for other in names] for name in names], dtype=float)
    distance = shortest_path(adjacent)
    distance[np.isinf(distance)] = distance[np.isfinite(distance)].max() + 1
    centring = np.eye(len(names)) - 1 / len(names)
    values, vectors = np.linalg.eigh(np.pad(-centring @ distance**2 @ centring / 2, (0, 1)))
    places = (vectors[:-1, -2:] * np.sqrt(np.maximum(values[-2:], 0)))[:, ::-1]
    places += 1e-3 * np.random.default_rng(0).standard_normal(places.shape)
    for _ in range(60 if len(names) > 2 else 0):  # stress majorisation parts nodes that scaling puts in one place
        apart = places[:, None] - places
        weights = np.where(distance > 0, 1 / np.maximum(distance, 1) ** 2, 0)[..., None]
        targets = places + distance[..., None] * apart / np.maximum(np.linalg.norm(apart, axis=2, keepdims=True), 1e-9)
        places = (places + (weights * targets).sum(axis=1) / weights.sum(axis=1)) / 2
    figure, axes = _panel()
    edges = [places[[i, j]] for i, j in np.argwhere(np.triu(adjacent))]
    axes.add_collection(LineCollection(edges, colors="#bbbbbb", zorder=1))
    colours = [RED if name in highlighted else BLUE for name in names]
    axes.scatter(places[:, 0], places[:, 1], s=min(260, 2200 / len(names)), c=colours, zorder=2)
    for name, place in zip(names, places, strict=True):
        if len(names) <= 30 or name in highlighted:
            rise = 11 if len(names) < 12 else 6
            axes.annotate(short(name), place, xytext=(0, rise), textcoords="offset points", ha="center", fontsize=8)
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.14)
    axes.set_axis_off()
    return figure


def _thinned(time: Array, values: Array) -> tuple[Array, Array]:
    """Keep each stretch's extremes, so that a long signal stays small and its peaks stay visible."""
    if len(time) <= _MOST_POINTS:
        return time, values
    starts = np.linspace(0, len(time), _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)], axis=1)
    return np.repeat(time[starts], 2), extremes.reshape(-1, *values.shape[1:])


def signals(network: Network, traces: Mapping[str, PhasedSignals]) -> Figure:
    figure = new_figure(10, 0.8 + 1.45 * len(traces))
    grid, seen = figure.subplots(len(traces), 2, sharex=True, squeeze=False), dict[str, str]()
    for row, (name, trace) in zip(grid, traces.items(), strict=True):
        own = network.structures[name]
        changes = np.r_[0, np.flatnonzero(trace.phases[1:] != trace.phases[:-1]) + 1, len(trace.time) - 1]
        for axes, labels, values in zip(row, (own.states, own.inputs), (trace.states, trace.inputs), strict=True):
            for start, end in zip(changes[:200], changes[1:], strict=False):
                if colour := PHASE_COLOURS.get(trace.phases[start]):
                    axes.axvspan(trace.time[start], trace.time[end], color=colour, linewidth=0)
                    if colour not in seen.values():
                        seen[trace.phases[start]] = colour
            if labels:
                lines = axes.plot(*_thinned(trace.time, values[:, :6]), linewidth=0.9)
                texts = [short(label) + " " for label in labels]
                axes.legend(lines, texts, loc="upper left", bbox_to_anchor=(1, 1), fontsize=7.5)
                if axes is row[0]:
                    _draw_aims(axes, network.subsystems[name], trace, lines)
            axes.margins(x=0)
        row[0].set_ylabel(short(name))
    for axes, title in zip(grid[0], ("states", "inputs"), strict=True):
        axes.set_title(title)
    for axes in grid[-1]:
        axes.set_xlabel("time (s)")
    keys: list[Artist] = [Patch(color=colour, label=phase) for phase, colour in seen.items()]
    for label, style in _AIMS.items():
        if any(line.get_gid() == label for axes in grid[:, 0] for line in axes.lines):
            keys.append(Line2D([], [], color="black", linestyle=style, label=label))
    if keys:
        figure.legend(handles=keys, loc="outside upper center", ncols=len(keys))
    return figure


def _draw_aims(axes: Axes, subsystem: Subsystem, trace: PhasedSignals, lines: Sequence[Line2D]) -> None:
    """The way to each state's set point, and its band in the colour of its line."""
    for state, line, wanted in zip(subsystem.structure.states, lines, trace.wanted.T, strict=False):
        if state in subsystem.controlled and np.isfinite(wanted).any():
            axes.plot(*_thinned(trace.time, wanted), _AIMS["set point"], color="black", linewidth=0.8, gid="set point")
        draw_band(axes, subsystem, state, line.get_color())


def draw_band(axes: Axes, subsystem: Subsystem, state: str, colour: Any) -> None:
    """Its edges, if the state has any."""
    for edge in np.array(subsystem.bands)[:, subsystem.structure.states.index(state)]:
        if np.isfinite(edge):
            axes.axhline(edge, color=colour, linestyle=_AIMS["band"], label="band", gid="band")


def left_out(log: Log, flaws: Sequence[Flaw], sample_time: float) -> Figure:
    """Each signal that has flaws, on the scale of what is kept. A value beyond that is drawn at the edge."""
    signals = list(dict.fromkeys((flaw.subsystem, flaw.signal) for flaw in flaws))[:_MOST_PANELS]
    figure = new_figure(10, 0.6 + 1.3 * len(signals))
    time = sample_time * np.arange(log.values.shape[1])
    grid = figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0]
    for axes, signal, logged, kept in zip(grid, signals, log.of(signals), without(log, flaws).of(signals), strict=True):
        axes.plot(*_thinned(time, kept), color=BLUE, linewidth=0.9)
        low, high = axes.get_ylim()
        marked = np.flatnonzero(np.isnan(kept) & np.isfinite(logged))
        marked = marked[:: 1 + len(marked) // _MOST_POINTS]
        axes.plot(time[marked], np.clip(logged[marked], low, high), "x", color=RED, markersize=5)
        axes.set_title(f"{short(signal[0])}: {short(signal[1])}", loc="left", fontsize=9)
    grid[-1].set_xlabel("time (s)")
    return figure


def actuator_maps(maps: Mapping[tuple[str, str], ActuatorMap]) -> Figure:
    """Each over the commands that its log holds."""
    shown = list(maps.items())[:_MOST_PANELS]
    figure = new_figure(min(10, 1.5 + 3 * len(shown)), 3)
    for axes, (signal, curve) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        axes.plot(curve.commands, curve.acts, ".-", color=BLUE)
        axes.set(xlabel="command", ylabel="input that acts", title=f"{short(signal[0])}: {short(signal[1])}")
    return figure


def convergence(controller: NetworkController) -> Figure:
    history = controller.solve.history
    figure, axes = _panel()
    for stage in dict.fromkeys(stage for stage, _, _ in history):
        values = [gamma if name == stage and gamma else np.nan for name, _, gamma in history]
        axes.plot(values, ".-", color=GREY if stage == "multipliers" else BLUE, label=f"{stage} solve")
    axes.axhline(controller.claim.gamma, color=RED, linestyle="--", label=f"certified gamma {controller.claim.gamma:g}")
    log_scale(axes, "y")
    axes.set(xlabel="iteration", ylabel="gamma of feasible iterates", xlim=(-0.5, len(history)))
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _legend_below(axes)
    return figure


def residuals(network: Network, controller: NetworkController, logs: Mapping[str, Log]) -> Figure:
    """The worst subsystem's residual at each sample, in units of its noise level."""
    figure, axes = _panel()
    start = 0
    for (label, log), colour in zip(logs.items(), (BLUE, GREEN), strict=False):
        worst, worst_rms = np.full(log.values.shape[1], np.nan), 0.0
        for part in controller.parts.values():
            if (tested := residuals_of(network, part, log)) is not None:
                worst[tested.rows] = np.fmax(worst[tested.rows], tested.size)
                worst_rms = max(worst_rms, float(rms(tested.size)))
        axes.hlines(worst_rms, start, start + len(worst), color=colour, label="its RMS")
        axes.plot(*_thinned(start + np.arange(len(worst)), worst), ".", markersize=2.5, color=colour, label=label)
        start += len(worst)
    level = "estimated standard deviation" if controller.verdict.guarantee == "statistical" else "noise bound"
    axes.axhline(1, color=RED, linestyle="--", label=level)
    axes.set(xlabel="sample", ylabel="residual / noise level", ylim=(0, 1.3 * axes.get_ylim()[1]))
    _legend_below(axes, markerscale=3)
    return figure


def frequency_response(controller: NetworkController, plant: WholeModel) -> Figure:
    figure, axes = _panel()
    parts = controller.parts
    loops = {"open loop": around(parts, plant, feedback=False), "closed loop": around(parts, plant)}
    poles = {label: np.linalg.eigvals(matrix[:order, :order]) for label, (matrix, order) in loops.items()}
    slowest = np.clip(np.abs(1 - np.concatenate(list(poles.values()))).min() / 5, 1e-4, 0.03)
    angles = np.geomspace(slowest, np.pi, 160 if len(poles["closed loop"]) < 100 else 50)
    hertz = angles / (2 * np.pi * controller.sample_time)
    for (label, (matrix, order)), colour in zip(loops.items(), (GREY, BLUE), strict=True):
        unstable = " (not stable)" if np.abs(poles[label]).max() >= 1 - 1e-9 else ""
        axes.plot(hertz, gains(matrix, order, angles), color=colour, label=label + unstable)
    for (bound, gamma), style in zip(controller.claim.bounds.items(), ("--", ":", "-."), strict=False):
        axes.axhline(gamma, color=RED, linestyle=style, label=f"{bound} {gamma:g}")
    if (richer := controller.claim.richer_gain) is not None:
        axes.axhline(richer, color=GREEN, linewidth=0.8, label=f"on the richer model {richer:g}")
    log_scale(axes, "x")
    log_scale(axes, "y")
    axes.set(xlabel="frequency (Hz)", ylabel="gain from noise to z")
    _legend_below(axes)
    return figure


_FAINT: dict[str, Any] = {"alpha": 0.25, "linewidth": 0.7}


def _models(preview: Preview) -> list[tuple[WholeModel, dict[str, Any]]]:
    """Samples of the set in a faint line, and then the best fit."""
    rng = np.random.default_rng(0)
    count = min(_SAMPLES, max(2, _MOST_SAMPLED // len(preview.loop.parts)))
    sampled = [(preview.loop.model(rng), _FAINT) for _ in range(count)]
    return [*sampled, (preview.model, {})]


def steps(preview: Preview) -> Figure:
    figure, name, own = new_figure(10, 4.2), preview.name, preview.own
    grid, samples = figure.subplots(2, 2, sharex="col"), min(2 * len(preview.set_point_step.x[name]), _MOST_PREVIEWED)
    neighbors = [(other, 0, GREEN) for other in own.neighbors if other in preview.loop.parts]
    drawn = [*neighbors[:1], (name, preview.state, BLUE)]
    cases = [("set-point step", preview.state, preview.step_size), ("load on the input", None, preview.load_size)]
    for (top, bottom), (title, state, size) in zip(grid.T, cases, strict=True):
        for model, style in _models(preview):
            response = preview.loop.step(model, name, state, size, samples)
            time = own.sample_time * np.arange(len(response.x[name]))
            for member, index, colour in drawn:
                label = None if style else f" {short(member)}"
                top.plot(time, response.x[member][:, index], color=colour, label=label, **style)
                bottom.plot(time, response.u[member][:, :1], color=colour, drawstyle="steps-post", **style)
        top.axhline(0 if state is None else size, color=GREY, linestyle="--", linewidth=0.8)
        top.set(title=f"{title} of {size:g}", ylabel=short(own.states[preview.state]))
        bottom.set(xlabel="time (s)", ylabel=short(own.inputs[0]))
    _legend_below(grid[0, 0])
    return figure


def sensitivity(preview: Preview) -> Figure:
    figure, axes = _panel()
    for model, style in _models(preview):
        if margins := preview.loop.margins(model):
            axes.plot(margins.angles / (2 * np.pi * preview.own.sample_time), margins.curve, color=BLUE, **style)
    axes.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
    log_scale(axes, "x")
    axes.set(xlabel="frequency (Hz)", ylabel="sensitivity at the inputs", ylim=(0, None))
    return figure


def held_out(preview: Preview, log: Log) -> Figure | None:
    """Around the middle of the log, what the fit to the other half predicts. None if a half is too short or still."""
    network, name = preview.network, preview.name
    part = preview.controller.parts[name]
    if (halves := halves_for(network, part, data_of(network, part, log))) is None:
        return None
    data = halves.data
    errors = halves.errors_ahead(halves.horizon(scales_of(network, part).response))
    shown = np.abs(np.arange(data.count) - data.count // 2) <= _MOST_PREVIEWED // 2
    logged, time = data.following[preview.state, shown], preview.own.sample_time * (data.rows[shown] + 1)
    figure, axes = _panel()
    axes.plot(time, logged, ".", color=GREY, markersize=3, label="logged")
    axes.plot(time, logged - errors[preview.state, shown], color=RED, label="predicted")
    axes.set(xlabel="time in the log (s)", ylabel=f"{short(name)}: {short(preview.own.states[preview.state])}")
    _legend_below(axes)
    return figure


def _legend_below(axes: Axes, markerscale: float = 1) -> None:
    """Outside of all axes, where it covers no curve."""
    axes.figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, markerscale=markerscale)
