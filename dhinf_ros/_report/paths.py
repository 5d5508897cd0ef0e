"""Vehicles seen from above, and the gaps between followers and their leaders."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dhinf_ros._arrays import Array
from dhinf_ros._logs.bags.recording import Rows
from dhinf_ros._network.model import Subsystem
from dhinf_ros._replay.recorded_run import RecordedRun
from dhinf_ros._report import figures

_MOST_VEHICLES = 10
_ASKED: dict[str, Any] = {"color": figures.GREY, "linewidth": 4, "alpha": 0.2}


def _on_the_floor(rows: Rows, subsystem: Subsystem) -> Array:
    """A vehicle's positions (samples, 2). A run of format 3 has only its odometry's, which was the floor then."""
    placed = rows.extra("#placed/")
    return placed[:, :2] if placed.shape[1] else rows.signals(subsystem.sensed.keys.states[:2])


def paths_of(run: RecordedRun, epoch: int) -> Figure | None:
    """For one spell of control. None if the network has no vehicle."""
    network = run.network
    names = [name for name, own in network.subsystems.items() if own.vehicle][:_MOST_VEHICLES]
    if not names:
        return None
    rows = {name: run.recording.rows(name).during("controlling", epoch) for name in names}
    places = {name: _on_the_floor(rows[name], network.subsystems[name]) for name in names}
    wanted = {name: rows[name].extra("#wanted/")[:, :2] for name in names}
    figure = figures.new_figure(10, 4)
    above, gaps = figure.subplots(1, 2)
    for number, name in enumerate(names):
        colour = f"C{number}"
        above.plot(*wanted[name].T, **_ASKED)
        above.plot(*places[name].T, color=colour, label=figures.short(name))
        above.plot(*places[name][-1:].T, "o", color=colour)
        if (leader := network.subsystems[name].keys.leader) and leader in rows:
            samples, ours, theirs = np.intersect1d(rows[name].sample, rows[leader].sample, return_indices=True)
            seconds = (samples - samples[:1].sum()) * network.sample_time
            asked, kept = (np.linalg.norm(of[name][ours] - of[leader][theirs], axis=1) for of in (wanted, places))
            gaps.plot(seconds, asked, **_ASKED)
            gaps.plot(seconds, kept, color=colour)
    above.set(title="From above", xlabel="x", ylabel="y", aspect="equal", adjustable="datalim")
    gaps.set(title="Gap to the leader", xlabel="seconds of control", ylim=(0, None), visible=bool(gaps.lines))
    figure.legend(loc="outside upper center", ncols=5)
    return figure
