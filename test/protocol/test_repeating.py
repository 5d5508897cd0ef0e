"""When a command is sent again."""

import numpy as np
import pytest

from dhinf_ros._protocol.control.repeating import Repeater


def repeats(repeater, times):
    return [now for now in np.asarray(times).tolist() if repeater.due_at(now) == [7.0]]


def commanded_at(now, sample_time=1.0, rate=4):
    repeater = Repeater(sample_time, rate)
    repeater.note([7.0], now)
    return repeater


def test_repeats_last_until_the_next_samples_end_and_no_longer():
    assert repeats(commanded_at(10.0), 10 + np.arange(320) / 64) == [10.25, 10.5, 10.75, 11.0, 11.25, 11.5, 11.75]


def test_a_time_from_before_the_command_does_not_end_its_repeats():
    assert repeats(commanded_at(10.0), [9.999, 10.25]) == [10.25]


def test_late_repeats_do_not_lower_the_rate():
    assert len(repeats(commanded_at(0.0, sample_time=10, rate=10), 0.03 * np.arange(334))) == 99


@pytest.mark.parametrize("start", [12, 1_800_000_000])
def test_a_clock_that_ticks_once_a_period_gets_a_repeat_at_each_tick(start):
    ticks = [(start * 10**9 + tick * 10**8) / 1e9 for tick in range(1, 10)]
    assert repeats(commanded_at(start, rate=10), ticks) == ticks


def test_a_new_sample_puts_a_repeat_off_only_for_a_moment():
    repeater = commanded_at(10.0)
    repeater.postpone(11.0)
    assert repeats(repeater, [11.0, 11.0, 11.025, 11.2, 11.25]) == [11.025, 11.25]


def test_the_next_look_is_in_time_for_a_first_command():
    assert Repeater(1.0, rate=50).next_look(3.0) == 3.02


def test_a_rate_of_zero_repeats_nothing():
    assert not repeats(commanded_at(10.0, rate=0), 10 + np.arange(320) / 64)
