from base64 import b64decode
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.pipeline.report.payload import timeline_entry
from stagewatch.pipeline.report.shortlist import Shortlist
from stagewatch.pipeline.report.timeline import ScoreTimeline
from stagewatch.pipeline.web.buckets import Buckets
from stagewatch.pipeline.web.flow import BOX_HEIGHT, lay_out
from stagewatch.pipeline.web.periods import Periods
from stagewatch.pipeline.web.traces import WHOLE_ROWS, Trace, TraceWindow

cuts = st.sets(st.integers(1, 2999), max_size=12).map(lambda inner: list(pairwise([0, *sorted(inner), 3000])))


def gappy_steps(rng):
    return np.cumsum(rng.choice([1, 7, 100_000], 3000, p=[0.98, 0.018, 0.002])) - 1500


@given(st.integers(0, 1000), cuts, st.integers(2, 500))
def test_each_bucket_holds_the_highest_score_of_its_steps(seed, blocks, capacity):
    rng = np.random.default_rng(seed)
    steps, ratios = gappy_steps(rng), rng.exponential(size=(3000, 3)).astype(np.float32)
    ratios[rng.random((3000, 3)) < 0.2] = np.nan
    timeline = ScoreTimeline(3)
    for start, end in blocks:
        timeline.add(steps[start:end], ratios[start:end], capacity)
    assert len(timeline.keys) <= capacity
    assert timeline.keys.tolist() == sorted(set(steps >> timeline.shift))
    expected = [np.fmax.reduce(ratios[steps >> timeline.shift == key]) for key in timeline.keys]
    np.testing.assert_allclose(timeline.peaks, expected)


def test_rounding_for_the_page_keeps_each_score_on_its_side_of_the_limit():
    scores = np.array([[np.nan], [-1], [0], [0.9999], [1], [1.0001], [np.inf]], np.float32)
    timeline = ScoreTimeline(1)
    timeline.add(np.arange(7), scores, 100)
    codes = np.frombuffer(b64decode(timeline_entry(timeline, 1000)["codes"]), "<u2")
    assert codes.tolist() == [0, 1, 1, 8192, 8192, 8193, 65_535]


@given(st.integers(0, 1000), cuts)
def test_a_long_trace_keeps_its_start_whole_and_every_extreme(seed, blocks):
    rng = np.random.default_rng(seed)
    steps, parts = gappy_steps(rng), rng.standard_normal((4, 3000, 2))
    parts[:, rng.random(3000) < 0.1] = np.nan
    trace = Trace(1, int(steps[100]))
    for start, end in blocks:
        trace.add(TraceWindow(steps[start:end], *parts[:, start:end]), int(steps[2900]))
    assert len(trace.steps) <= 560
    assert (trace.steps[:WHOLE_ROWS].tolist(), trace.steps[-1]) == (steps[100 : 100 + WHOLE_ROWS].tolist(), steps[2900])
    np.testing.assert_array_equal(trace.rows, parts[:, np.searchsorted(steps, trace.steps), 1].T)
    for extreme in (np.nanmax, np.nanmin):
        assert extreme(trace.rows[:, ::2], axis=0).tolist() == extreme(parts[::2, 100:2901, 1], axis=1).tolist()


@given(st.permutations(range(40)))
def test_a_shortlist_keeps_the_most_important_that_fit(order):
    shortlist = Shortlist(budget=55)
    for importance in order:
        shortlist.offer(importance, f"{importance:02}", lambda: b"12345678")
    assert list(shortlist.ranked()) == ["39", "38", "37", "36", "35"]


def test_stages_flow_from_left_to_right_without_overlapping():
    after = {"mix": ("left", "right", "feed"), "feed": (), "left": ("feed",), "right": ("feed",)}
    flow = lay_out(Layout("plant", 1000, tuple(Stage(name, (Sensor(name),), up) for name, up in after.items())))
    mix, feed, left, right = flow.boxes
    assert feed.x + flow.box_width < left.x == right.x < mix.x - flow.box_width
    assert left.y + BOX_HEIGHT < right.y <= flow.height - BOX_HEIGHT
    assert len(flow.arrows) == 5


@given(st.integers(0, 1000), cuts, st.integers(2, 500))
def test_a_bucket_holds_the_mean_and_the_extremes_of_its_readings(seed, blocks, capacity):
    rng = np.random.default_rng(seed)
    steps, (values, expected, spread) = gappy_steps(rng), rng.standard_normal((3, 3000, 2))
    values[rng.random(3000) < 0.2], expected[rng.random(3000) < 0.2] = np.nan, np.nan
    buckets = Buckets(2)
    for start, end in blocks:
        buckets.add(*(part[start:end] for part in (steps, values, expected, spread)), capacity)
    assert buckets.keys.tolist() == sorted(set(steps >> buckets.shift)) and len(buckets.keys) <= capacity
    assert (buckets.steps >> buckets.shift).tolist() == buckets.keys.tolist()
    found = buckets.series(1)
    for k in rng.integers(len(buckets.keys), size=10):
        read = (steps >> buckets.shift == buckets.keys[k]) & ~np.isnan(values[:, 1])
        paired = read & ~np.isnan(expected[:, 1])
        if paired.any():
            means = [part[paired, 1].mean() for part in (values, expected, spread)]
            ends = values[read, 1].min(), values[read, 1].max()
            assert [own[k] for own in found.values()] == pytest.approx([*means, *ends])


@given(st.integers(0, 1000), cuts)
def test_periods_are_the_runs_of_a_name_however_the_steps_are_cut(seed, blocks):
    rng = np.random.default_rng(seed)
    steps, codes = gappy_steps(rng), rng.integers(-1, 2, 30).repeat(100)
    periods, expected = Periods(10, "gap"), []
    for start, end in blocks:
        periods.add(steps[start:end], codes[start:end], ("a", "b"), 1000)
    for before, step, code in zip([steps[0], *steps], steps, codes, strict=False):
        if step - before > 11:
            expected.append([before + 1, step - 1, "gap"])
        if not expected or expected[-1][2] != "ab-"[code]:
            expected.append([step, step, "ab-"[code]])
        expected[-1][1] = step
    assert periods.runs == [tuple(run) for run in expected if run[2] != "-"]
