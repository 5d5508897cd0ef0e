"""Random layouts of robots that go to random goals, under dhinf_ros and under a central barrier filter."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest import mock

import daqp
import numpy as np

from benchmarks.robots.bases import DRIVE, RADIUS, STEP, TOPS, Bases, Floor, closest
from dhinf_ros._arrays import Array

LOSS, MOST_LATE = 0.2, 2  # the share of messages that are lost, and the most samples by which one is late
_APART = 3 * RADIUS  # between two starts, and between two goals
_THERE = 0.05  # metres from its goal
_PATIENCE = 3  # times a robot's time alone
_NOSE, _BARRIER_GAIN = 0.05, 100.0  # the Robotarium's


@contextlib.contextmanager
def lossy_beacons(
    seed: int, loss: float = LOSS, is_cut: Callable[[str, str], bool] = lambda *_: False
) -> Iterator[None]:
    """Within it, a runner's beacons are lost or late. All are lost from a sender to a receiver that `is_cut`."""
    rng, flying = np.random.default_rng(seed), defaultdict(list)

    def exchange(actuators: Mapping[str, Any]) -> None:
        for name, actuator in actuators.items():
            lookout = actuator.lookout
            packed, addressees = lookout.beacons(actuator.last)
            for other, asks in addressees.items():
                if rng.random() >= loss and not is_cut(name, other):
                    flying[lookout.k + rng.integers(MOST_LATE + 1)].append((other, name, lookout.k, packed, asks))
        for other, *message in flying.pop(lookout.k, []):
            actuators[other].lookout.hear(*message)

    with mock.patch("dhinf_ros._controller.runtime.together.exchange_beacons", exchange):
        yield


class Outcome(NamedTuple):
    """The least distance between two centres, and each robot's time over its time alone, or infinity."""

    closest: float
    delays: Array


@dataclass(frozen=True)
class Layout:
    """Poses as (robots, 3), on a square of about a square metre for each robot."""

    kinds: tuple[str, ...]
    starts: Array
    goals: Array
    seed: int

    @classmethod
    def drawn(cls, seed: int, kinds: Sequence[str] = (DRIVE,), count: int = 0) -> "Layout":
        """Of 4 to 12 robots, unless the `count` is given, which are of these `kinds` in turn."""
        rng = np.random.default_rng(seed)
        count = count or int(rng.integers(4, 13))

        def scattered() -> Array:
            poses: list[Array] = []
            while len(poses) < count:
                pose = rng.uniform(-1, 1, 3) * [np.sqrt(count) / 2, np.sqrt(count) / 2, np.pi]
                poses += [pose] * all(np.hypot(*(pose - other)[:2]) > _APART for other in poses)
            return np.array(poses)

        return cls(tuple(kinds[place % len(kinds)] for place in range(count)), scattered(), scattered(), seed)

    def _times(self, poses: Array) -> Array:
        """From which each robot stays at its goal."""
        is_away = np.linalg.norm(poses[..., :2] - self.goals[:, :2], axis=-1) > _THERE
        return np.where(is_away[-1], np.inf, STEP * (len(poses) - is_away[::-1].argmax(axis=0)))

    def _outcome(self, drive: Callable[[bool], Callable[[], Array]]) -> Outcome:
        """`drive` starts a run, with or without avoidance, and gives what runs it for a further two seconds."""

        def run(avoids: bool, seconds: float) -> Array:
            go_on, parts = drive(avoids), []
            while 2 * len(parts) < seconds:
                parts.append(go_on())
                if np.isfinite(self._times(parts[-1][:1])).all() and np.isfinite(self._times(parts[-1])).all():
                    break
            return np.concatenate(parts)

        alone = self._times(run(False, 120))
        poses = run(True, _PATIENCE * alone.max() + 2)
        return Outcome(closest(poses), self._times(poses) / alone)

    def under_dhinf(self) -> Outcome:
        def drive(avoids: bool) -> Callable[[], Array]:
            floor = Floor(Bases(self.kinds, self.starts, self.seed), radius=RADIUS if avoids else None)
            floor.send_to(self.goals)
            return lambda: floor.run(2)

        with lossy_beacons(self.seed):
            return self._outcome(drive)

    def under_a_barrier(self) -> Outcome:
        """For differential drives. A point before each one's axle is led to its goal, as in the Robotarium.

        One program sees all poses, which reach it with the same losses and delays, and knows the kinematics.
        """
        return self._outcome(lambda avoids: _CentralBarrier(self, avoids).run)


class _CentralBarrier:
    def __init__(self, layout: Layout, avoids: bool) -> None:
        self._bases = Bases(layout.kinds, layout.starts, layout.seed)
        self._goals = layout.goals[:, 0] + 1j * layout.goals[:, 1]
        self._avoids = avoids
        self._rng = np.random.default_rng(layout.seed)
        self._history = [layout.starts] * (MOST_LATE + 1)
        self._known = np.zeros(len(layout.kinds), dtype=int)

    def run(self) -> Array:
        bases, robots, true = self._bases, np.arange(len(self._known)), []
        for _ in range(round(2 / STEP)):
            origins, read = bases.origins, bases.read()
            points = origins[:, 0] + 1j * origins[:, 1] + np.exp(1j * origins[:, 2]) * (read[:, 0] + 1j * read[:, 1])
            self._history.append(np.column_stack([points.real, points.imag, origins[:, 2] + read[:, 2]]))
            sent = len(self._history) - 1 - self._rng.integers(MOST_LATE + 1, size=len(robots))
            self._known = np.where(self._rng.random(len(robots)) < LOSS, self._known, np.maximum(self._known, sent))
            # Each robot knows its own heading well, so only the positions are stale.
            poses = np.array([self._history[when][robot] for robot, when in enumerate(self._known)])
            bases.step(self._commands(poses[:, 0] + 1j * poses[:, 1], np.exp(1j * self._history[-1][:, 2])))
            true.append(bases.poses)
        return np.array(true)

    def _commands(self, centres: Array, headings: Array) -> list[list[float]]:
        top, noses = 0.8 * TOPS[DRIVE]["v"], centres + _NOSE * headings
        wanted = self._goals - centres
        wanted *= np.minimum(1, top / np.abs(wanted))
        if self._avoids:
            first, second = np.triu_indices(len(noses), 1)
            apart = noses[first] - noses[second]
            rows = np.zeros((len(apart), len(noses)), dtype=complex)
            rows[np.arange(len(apart)), first], rows[np.arange(len(apart)), second] = -2 * apart, 2 * apart
            room = _BARRIER_GAIN * (np.abs(apart) ** 2 - (2 * RADIUS + 2 * _NOSE) ** 2) ** 3
            solved, _, code, _ = daqp.solve(
                np.eye(2 * len(noses)), -wanted.view(float), rows.view(float), room, np.full(len(room), -1e30)
            )
            wanted = solved.view(complex) * (code > 0)
        own = wanted / headings
        turning = TOPS[DRIVE]["omega"]
        return np.column_stack([own.real.clip(-top, top), (own.imag / _NOSE).clip(-turning, turning)]).tolist()


def summary(outcomes: Sequence[Outcome]) -> str:
    delays = np.concatenate([one.delays for one in outcomes])
    touching = sum(one.closest < 2 * RADIUS for one in outcomes)
    return (
        f"two touch in {touching} of {len(outcomes)} layouts; the least gap is "
        f"{1e3 * (min(one.closest for one in outcomes) - 2 * RADIUS):.0f} mm; "
        f"{np.mean(delays <= _PATIENCE):.1%} of {len(delays)} robots arrive within {_PATIENCE} times their time alone, "
        f"and {np.mean(np.isfinite(delays)):.1%} at all; the median is {np.median(delays):.2f} times"
    )
