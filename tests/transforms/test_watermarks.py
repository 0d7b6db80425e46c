import numpy as np

from stagewatch.transforms.alignment.grid import FOREVER, NEVER
from stagewatch.transforms.embedded.watermarks import WatermarkAlignment
from stagewatch.transforms.engine.outputs import Backlog
from stagewatch.transforms.messages.settings import Feed
from support.engine import new_engine, send
from support.streaming import FIRST, STAGES, block, table

M0, M1, D0, D1 = SOURCES = [(stage, partition) for stage in STAGES for partition in (0, 1)]
MANY = 1_000_000


def pacer(*waiting):
    made = WatermarkAlignment([Feed(stage, stage) for stage in STAGES], 64)
    made.apply_backpressure([Backlog(*each, NEVER) for each in waiting], SOURCES)
    return made


def test_only_partitions_that_are_far_ahead_are_paused():
    assert pacer((1000, D0, (M0, D0))).paused == set()
    assert pacer((MANY, D0, (M0, D0)), (10, M1, (M1, D1)), (10, M0, (M0, D0))).paused == {M0}


def test_lines_that_wait_for_each_others_partitions_do_not_deadlock():
    assert pacer((MANY, D0, (M0, D0)), (MANY, M0, (M0, D0))).paused == set()


def test_a_stage_that_has_sent_nothing_may_be_on_any_partition_of_its_topic():
    assert pacer((MANY, "dryer", (M0,)), (MANY, M1, (M1, D1))).paused == {M0}


def test_a_stage_that_has_sent_nothing_is_awaited_and_is_no_partition_to_pause():
    (backlog,) = send(new_engine(), range(99), {"a": np.zeros((99, 4))}, stages=["mixer"]).backlogs
    assert (backlog.awaited, backlog.sources) == ("dryer", (M0,))


def test_the_watermark_is_the_slowest_partition_with_a_backlog():
    made, tables = pacer(), [table(block(np.zeros((9, 4)), "mixer", range(9)))]
    for lag, watermark in [({M0: 5, M1: 5}, NEVER), ({M0: 5, M1: 0}, (FIRST + 8) * 1000), ({M0: 0, M1: 0}, FOREVER)]:
        made.advance(tables, lag)
        assert made.watermark == watermark
