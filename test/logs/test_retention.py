"""What a bag keeps when it reaches its limit."""

from pathlib import Path

import numpy as np

from dhinf_ros._logs.bags.gaps import gaps_from, in_gaps, text_of
from dhinf_ros._logs.bags.retention import AROUND, Retention
from dhinf_ros._logs.bags.rows import PHASES
from dhinf_ros._logs.bags.writing import BagFile

FILE, SAMPLES = 1000, 1000  # bytes and samples of each
LIMIT = 30 * FILE


def recorded(count, incidents=(), experiments=(1, 2), designs=((3, 1),)):
    """The retention after so many files, and the numbers of those that are left. `designs` are (file, epoch)."""
    retention, left = Retention(LIMIT), {0: BagFile(Path("0"))}
    for number in range(count):
        phase = PHASES.index("collecting" if number in experiments else "controlling")
        epoch = 1 + (number > 10)
        for name in "ab":
            retention.note_rows(name, [(phase, epoch, k) for k in range(SAMPLES * number, SAMPLES * (number + 1))])
            if number in dict(designs):
                retention.note_design(name, dict(designs)[number])
        if number in incidents:
            retention.note_incident()
        left[number].size, left[number + 1] = FILE, BagFile(Path(str(number + 1)))
        for file in retention.completed(left[number], left[number + 1]):
            del left[int(file.path.name)]
        assert FILE * len(left) <= LIMIT
    return retention, sorted(left)


def test_the_experiment_the_time_around_an_alarm_and_the_newest_data_stay():
    retention, left = recorded(200, incidents=[50])
    around = AROUND // SAMPLES
    assert set(left) >= {0, 1, 2, 3, *range(51 - around, 51 + around), *range(190, 201)}
    gaps = gaps_from(text_of(retention.gaps))
    assert len(gaps) == 2
    is_dropped = ~np.isin(np.arange(200 * SAMPLES) // SAMPLES, left)
    assert np.array_equal(in_gaps(np.arange(200 * SAMPLES), gaps), is_dropped)
    assert sum(sum(gap.control_rows["b"].values()) for gap in gaps) == is_dropped.sum()


def test_alarms_without_end_push_out_neither_the_newest_data_nor_the_running_controller():
    _, left = recorded(200, incidents=range(200))
    assert left[:4] == [0, 1, 2, 3] and left[4:] == list(range(left[4], 201))


def test_an_earlier_experiment_goes_only_after_a_newer_one_has_given_a_controller():
    assert {1, 2, 3, 20} <= set(recorded(99, range(99), experiments=(1, 2, 20))[1])
    assert recorded(99, range(99), experiments=(1, 2, 20), designs=((3, 1), (21, 2)))[1][:3] == [0, 20, 21]


def test_a_report_reads_a_few_files_however_long_the_run():
    assert recorded(4)[0].excerpt() == []
    assert [int(path.name) for path in recorded(200)[0].excerpt()] == [0, 1, 2, 3, 198, 199, 200]
