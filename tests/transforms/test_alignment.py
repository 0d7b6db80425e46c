import math

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.core.packing import pack, unpack
from stagewatch.charts.core.times import Duration
from stagewatch.transforms.alignment.aligner import Aligner, Clock
from stagewatch.transforms.alignment.grid import StepGrid
from stagewatch.transforms.alignment.stored import AlignerHeader, stored_lines
from stagewatch.transforms.core.records import ReadingTable
from stagewatch.transforms.core.settings import Alignment

EPOCH = 1_700_000_000  # seconds; the tests count from here
NOW = EPOCH * 1000
LATER = NOW + 86_400_000  # the wall clock, by which the tests' stamps are a backlog
YEAR = 365 * 86_400
SETTINGS = Alignment(allowed_lateness=Duration(2000), max_silence=Duration(60_000))


def plant(*, on_change=False, period=1000):
    stages = Stage("a", (Sensor("x"), Sensor("y"))), Stage("b", (Sensor("z", on_change=on_change),))
    return Layout("plant", period, stages)


class Line:
    """An aligner, with times in seconds, and what has come out of it."""

    def __init__(self, layout=None, now=LATER):
        self.grid = StepGrid(layout or plant(), SETTINGS)
        self.aligner = Aligner(self.grid)
        self.rows, self.rejects, self.now = {}, [], now

    def send(self, stage, seconds, values=None, partition=0, offsets=None, **closing):
        seconds = np.array(list(seconds), float)
        width = len(dict(self.grid.names)[stage])
        values = np.repeat(seconds[:, None], width, axis=1) if values is None else np.array(values, float)
        times = NOW + np.round(seconds * 1000).astype(np.int64)
        offsets = np.arange(len(times)) if offsets is None else np.array(offsets)
        self.rejects += self.aligner.add(
            ReadingTable(["line"] * len(times), stage, stage, partition, offsets, times, values), self.now, bool
        )
        self.collect(self.aligner.close(self.now, **closing))

    def both(self, seconds):
        self.send("a", seconds)
        self.send("b", seconds)

    def wait(self, seconds, **clock):
        self.now += seconds * 1000
        self.aligner.mark_idle(Clock(self.now, **clock))
        self.collect(self.aligner.close(self.now))
        return self.aligner.fallen_silent().get("line", [])

    def collect(self, closed):
        for step, row in zip(closed.steps.tolist(), closed.values.tolist(), strict=True):
            second = step * self.grid.timing.period // 1000 - EPOCH
            assert second > max(self.rows, default=-math.inf)
            self.rows[second] = [None if math.isnan(value) else value for value in row]

    def restart(self, layout=None):
        state, arrays = unpack(pack("test", 1, *self.aligner.state()), "test", 1, AlignerHeader)
        self.grid = StepGrid(layout, SETTINGS) if layout else self.grid
        self.aligner = Aligner(self.grid)
        self.aligner.load("line", stored_lines(state, arrays)["line"], self.now)

    def kinds(self):
        return [reject.kind for reject in self.rejects for _ in range(reject.count)]


def test_a_step_closes_when_every_stream_has_passed_its_end_by_the_lateness():
    line = Line()
    line.send("a", range(100))
    assert not line.rows
    line.send("b", [0, 1, 2, 3, 4, 7.499])
    assert list(line.rows) == [0, 1, 2, 3, 4]
    line.send("b", [7.5])
    assert line.rows[5] == [5, 5, None]


def test_lateness_is_judged_within_the_stream():
    line = Line()
    line.send("a", [*range(10), 7, 6], offsets=range(40, 52))
    line.send("b", range(10))
    [late] = line.rejects
    assert (late.kind, late.topic, late.partition, late.offset, late.line) == ("late", "a", 0, 51, "line")


def test_the_latest_reading_of_each_sensor_counts():
    line = Line()
    line.both(range(5))
    line.send("a", [5.3, 4.6, 5.4, 5.4, 6, 6.1], [[1, 2], [3, 4], [np.nan, 5], [np.nan, 6], [7, 8], [BAD, np.nan]])
    line.both(range(7, 12))
    assert (line.rows[5][:2], line.rows[6][:2]) == ([1, 6], [BAD, 8])


readings = st.tuples(
    st.integers(-4000, 3000), st.lists(st.sampled_from([1.0, 2.0, 3.0, np.nan]), min_size=2, max_size=2)
)
STREAMS = [("a", 0), ("a", 1), ("b", 0)]


def slowly(streams):
    """The rules, one reading at a time."""
    cells, late = {}, set()
    for (stage, partition), (times, values) in streams.items():
        for offset, time in enumerate(times):
            step = (time + 500) // 1000
            if max(times[: offset + 1]) >= step * 1000 + 500 + 2000:
                late.add((stage, partition, offset))
                continue
            row = cells.setdefault(step, [[], [], []])
            for column, value in enumerate(values[offset], 0 if stage == "a" else 2):
                if not math.isnan(value):
                    row[column].append((time, partition, offset, value))
    return {step: [max(cell)[-1] if cell else None for cell in row] for step, row in cells.items()}, late


def play(streams, data):
    line, cursors = Line(), dict.fromkeys(streams, 0)
    opening = list(streams)  # until a stream has been seen, nothing can wait for it
    while unfinished := [key for key in streams if cursors[key] < len(streams[key][0])]:
        key = opening.pop(0) if opening else data.draw(st.sampled_from(unfinished))
        (times, values), start = streams[key], cursors[key]
        end = cursors[key] = min(len(times), start + data.draw(st.integers(1, 12)))
        line.send(key[0], np.array(times[start:end]) / 1000, values[start:end], key[1], range(start, end))
        if data.draw(st.booleans()):
            line.restart()
    line.wait(60)
    return line.rows, {(r.topic, r.partition, r.offset + i) for r in line.rejects for i in range(r.count)}


def streams_from(drawn, leaps=(), by=0):
    streams = {}
    for key, own in zip(STREAMS, drawn, strict=True):
        times = [1000 * i + jitter // 250 * 250 + by * 1000 * (i in leaps) for i, (jitter, _) in enumerate(own)]
        streams[key] = times, [values[: 2 if key[0] == "a" else 1] for _, values in own]
    return streams


three_streams = st.lists(st.lists(readings, min_size=12, max_size=30), min_size=3, max_size=3)


@given(three_streams, st.data())
def test_interleaving_cutting_and_restoring_give_what_a_plain_loop_gives(drawn, data):
    streams = streams_from(drawn)
    assert play(streams, data) == slowly(streams)


@given(three_streams, st.sets(st.integers(0, 29), max_size=6), st.sampled_from([-YEAR, 500, 7200]), st.data())
def test_far_off_stamps_are_judged_alike_however_the_streams_arrive(drawn, leaps, by, data):
    streams = streams_from(drawn, leaps, by)
    assert play(streams, data) == play(streams, data)


@pytest.mark.parametrize("position", [0, 1, 2, 10])
@pytest.mark.parametrize("stamp", [-50 * YEAR, -2 * 86_400, 3600, 70 * YEAR])
@pytest.mark.parametrize("copies", [1, 3])
def test_one_far_off_stamp_is_rejected_and_harms_no_other_reading(position, stamp, copies):
    line, seconds = Line(), list(range(20))
    for second in [*seconds[:position], *[stamp] * copies, *seconds[position:]]:
        line.send("a", [second])
    line.send("b", seconds)
    assert len(line.kinds()) == copies
    assert line.rows == {second: [second] * 3 for second in range(17)}


def test_a_clock_that_stays_far_in_the_future_for_a_while_does_no_harm():
    line = Line()
    line.both([*range(10), *range(9 * YEAR, 9 * YEAR + 50), *range(10, 20)])
    assert line.kinds() == ["far_off"] * 100
    assert list(line.rows) == list(range(17))


@pytest.mark.parametrize("position", [0, 10])
@pytest.mark.parametrize("ahead", [300, 12 * 3600, 10 * YEAR])
def test_a_whole_lines_clock_that_is_briefly_ahead_of_the_wall_clock_closes_no_step(position, ahead):
    line = Line(now=NOW + 20_000)
    line.both([*range(position), *range(ahead, ahead + 30)])
    line.both(range(position, 20))
    assert line.kinds() == ["far_off"] * 60
    assert list(line.rows) == list(range(17))


def test_a_clock_that_stays_a_little_fast_is_believed_and_loses_no_reading():
    line = Line(now=NOW - 300_000)
    line.both(range(100))
    assert (line.kinds(), list(line.rows)) == ([], list(range(97)))


def test_stamps_that_run_faster_than_the_wall_clock_are_followed_only_so_far():
    line = Line(now=NOW)
    line.both(range(1000))
    line.wait(60)
    assert (max(line.rows), len(line.kinds())) == (600, 2 * 399)


def test_a_run_of_late_readings_is_one_reject():
    line = Line()
    line.send("a", [*range(5000, 5010), *range(4000), 5010])
    [run] = line.rejects
    assert (run.kind, run.count, run.offset, run.last_offset) == ("late", 4000, 10, 4009)


def test_a_stream_whose_wrong_clock_was_believed_comes_back_after_it_is_passed_over():
    line = Line()
    line.send("a", [*range(10), *range(7200, 7210), *range(10, 70)])
    line.now += 59_000
    line.send("b", range(70))
    line.wait(1)
    line.both(range(70, 80))
    assert (line.kinds(), line.rows[70]) == (["late"] * 60, [70] * 3)


def test_a_far_off_stamp_that_comes_last_does_not_drag_an_idle_line_along():
    line = Line()
    line.both([*range(10), 7200])
    line.wait(60)
    line.both(range(10, 20))
    assert list(line.rows) == list(range(17))


def test_a_real_gap_of_years_is_believed_and_makes_no_steps():
    line, seconds = Line(), [*range(-9 * YEAR, -9 * YEAR + 5), *range(10)]
    line.both(seconds)
    assert list(line.rows) == seconds[:-3]
    assert not line.rejects


def test_a_silent_stage_is_passed_over_and_awaited_again_once_it_returns():
    line = Line()
    line.both(range(10))
    line.now += 30_000
    line.send("a", range(10, 20))
    assert line.wait(29) == []
    assert line.wait(1) == ["b"]
    assert line.rows[16] == [16, 16, None]
    line.send("b", [12, 20])
    line.send("a", range(20, 40))
    assert (line.kinds(), max(line.rows)) == (["late"], 17)


def test_a_stage_with_a_backlog_or_a_new_connection_is_not_silent():
    line = Line()
    line.send("a", range(10))
    assert line.wait(600, drained={("a", 0): LATER, "b": LATER}) == []
    assert line.wait(0, since=line.now - 1000) == []
    assert line.wait(0, drained={("a", 0): LATER}) == ["b"]


def test_a_stream_whose_clock_has_stopped_falls_silent():
    line = Line()
    line.both(range(10))
    line.now += 59_000
    line.send("a", range(10, 20))
    line.send("b", [9, 9, 9])
    assert line.wait(1) == ["b"]


def test_a_stage_is_not_called_silent_while_its_last_readings_wait():
    line = Line()
    line.send("a", range(10))
    line.now += 1000
    line.send("b", range(10))
    assert (line.wait(59), line.wait(1), line.wait(1)) == ([], ["a", "b"], [])


def test_an_idle_line_is_flushed_and_waits_for_all_stages_when_one_returns():
    line = Line()
    line.both(range(10))
    assert line.wait(60) == ["a", "b"]
    assert max(line.rows) == 9
    line.send("a", range(100, 200))
    line.send("b", range(100, 200))
    assert line.rows[100] == [100] * 3
    assert not line.rejects


def test_an_idle_line_is_flushed_to_the_furthest_of_a_stages_partitions():
    line = Line()
    line.send("a", range(10))
    line.send("b", range(10), watermark=NOW)
    line.send("a", range(7), partition=1)
    line.send("a", [12])
    line.wait(60)
    assert max(line.rows) == 12


def test_a_stage_sent_on_change_is_neither_awaited_for_ever_nor_silent():
    line = Line(plant(on_change=True))
    line.send("b", [0], [[7]])
    line.now += 1000
    line.send("a", range(20))
    assert line.wait(1) == []
    assert (line.rows[0][2], max(line.rows)) == (7, 16)
    line.send("b", [10], [[8]])  # its step has closed, but the value holds from the next one on
    line.send("a", range(20, 500))
    line.send("b", [499], [[9]])
    line.send("a", range(500, 510))
    assert line.wait(2) == []
    assert {second: row[2] for second, row in line.rows.items() if row[2]} == {0: 7, 17: 8, 499: 9}
    assert not line.rejects


def test_a_line_that_moves_to_another_partition_is_not_held_up_for_long():
    line = Line()
    line.both(range(10))
    line.send("a", range(10, 30), partition=1)
    line.send("b", range(10, 30))
    assert max(line.rows) == 6
    assert line.wait(2) == []
    assert max(line.rows) == 26


def test_partitions_that_share_a_stage_are_both_awaited():
    line = Line()
    line.send("a", range(0, 10, 2))
    line.send("a", range(1, 30, 2), partition=1)
    line.send("b", range(30))
    line.wait(30)
    assert max(line.rows) == 5


@pytest.mark.parametrize("stamp", [1, 7200])
def test_a_stray_reading_on_another_partition_holds_nothing_up(stamp):
    line = Line()
    line.both(range(10))
    line.send("a", [stamp], partition=3)
    line.both(range(10, 20))
    assert max(line.rows) == 16


def test_no_step_closes_beyond_the_watermark():
    line = Line()
    line.send("a", range(30))
    line.send("b", range(30), watermark=NOW + 10_000)
    assert max(line.rows) == 7


def test_waiting_readings_follow_their_names_into_an_edited_plant():
    line = Line()
    line.send("a", range(10), [[1, 2]] * 10)
    line.send("b", range(10))
    line.restart(Layout("plant", 1000, (Stage("c", (Sensor("w"),)), Stage("a", (Sensor("y"), Sensor("new"))))))
    line.send("c", range(7, 20))
    line.wait(60)
    assert line.rows[8] == [8, 2, None]


def test_no_step_is_closed_twice_after_the_period_changes():
    line = Line()
    line.both(range(24))
    line.restart(plant(period=10_000))
    line.both(range(24, 60))
    assert [second for second in line.rows if second >= 20] == [20, 30, 40, 50]


def test_state_does_not_grow():
    line, sizes = Line(), set()
    for start in range(0, 5000, 1000):
        line.both(range(start, start + 1000))
        state, arrays = line.aligner.state()
        sizes.add(len(msgspec.json.encode(state)) + sum(array.nbytes for array in arrays.values()))
    assert len(sizes) == 1
