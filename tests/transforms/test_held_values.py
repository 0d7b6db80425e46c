"""Old stamps on values that are sent on change."""

import math

import numpy as np
import pytest

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.core.packing import pack, unpack
from stagewatch.transforms.alignment.aligner import Aligner
from stagewatch.transforms.alignment.grid import StepGrid
from stagewatch.transforms.alignment.stored import AlignerHeader, stored_lines
from stagewatch.transforms.core.records import ReadingTable
from stagewatch.transforms.core.settings import Alignment

NOW, DAY = 1_700_000_000_000, 86_400
SENSORS = Sensor("flow"), Sensor("set", on_change=True), Sensor("other", on_change=True)
GRID = StepGrid(Layout("p", 1000, (Stage("s", SENSORS),)), Alignment())


def flow(start, end):
    return [(second, "flow", 1.0) for second in range(start, end)]


def aligned(readings):
    """({second: what `set` was given}, the seconds with a flow, the kinds of reject). It restarts often."""
    aligner, blocks, rejects = Aligner(GRID), [], []
    for offset, (second, name, value) in enumerate(readings):
        row = np.array([[value if sensor.name == name else math.nan for sensor in SENSORS]], float)
        rejects += aligner.add(
            ReadingTable(["x"], "s", "t", 0, np.array([offset]), np.array([NOW + 1000 * second]), row), NOW, bool
        )
        blocks.append(aligner.close(NOW))
        stored = stored_lines(*unpack(pack("test", 1, *aligner.state()), "test", 1, AlignerHeader))
        (aligner := Aligner(GRID)).load("x", stored["x"], NOW)
    more, last = aligner.finish(NOW), aligner.close(NOW)
    rows = {
        step - NOW // 1000: row
        for block in [*blocks, last]
        for step, row in zip(block.steps.tolist(), block.values.tolist(), strict=True)
    }
    given = {second: row[1] for second, row in rows.items() if not math.isnan(row[1])}
    return given, [second for second, row in rows.items() if row[0] == 1], [each.kind for each in rejects + more]


@pytest.mark.parametrize("age", [20, 7200, 3 * DAY])
def test_a_key_frames_old_value_counts_from_the_first_open_step(age):
    assert aligned([*flow(0, 6), (-age, "set", 70), *flow(6, 9)]) == ({4: 70}, list(range(9)), [])


@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("steps", [1, 6])
def test_old_values_among_the_first_neither_start_the_line_early_nor_condemn_the_rest(place, steps):
    opening = [(-7200, "set", 70), (-3 * DAY, "other", 1)]
    opening.insert(place, (0, "flow", 1.0))
    assert aligned([*opening, *flow(1, steps)]) == ({-1: 70}, list(range(steps)), [])


def test_recent_changes_before_the_first_flow_keep_their_steps():
    assert aligned([(0, "set", 70), (5, "set", 80), *flow(10, 14)])[0] == {0: 70, 5: 80}


@pytest.mark.parametrize("stamp", [0, -DAY])
def test_a_bad_quality_with_an_old_stamp_ends_the_hold_and_the_old_value_can_come_back(stamp):
    readings = [(0, "set", 70), *flow(0, 8), (stamp, "set", BAD), *flow(8, 12), (0, "set", 70)]
    assert aligned(readings) == ({0: 70, 6: BAD, 10: 70}, list(range(12)), [])


def test_an_old_value_that_comes_back_goes_after_a_bad_quality_with_a_fresh_stamp():
    assert aligned([(0, "set", 70), *flow(0, 8), (7, "set", BAD), (0, "set", 70)])[0] == {0: 70, 7: 70}


def test_a_value_that_a_newer_one_has_replaced_is_late_and_so_is_one_that_is_not_held():
    given, _, kinds = aligned([*flow(0, 4), (3, "set", 80), *flow(4, 9), (1, "set", 70), (1, "flow", 2.0)])
    assert (given, kinds) == ({3: 80}, ["late", "late"])
