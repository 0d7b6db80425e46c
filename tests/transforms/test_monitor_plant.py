import json

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.worker import statecache
from apache_beam.testing import test_stream
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.embedded.runner import call_embedded, run_embedded
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import ReadingBatch
from stagewatch.transforms.engine.snapshot import read_snapshots
from stagewatch.transforms.graph.elements import Block, TakeSnapshot
from stagewatch.transforms.graph.monitor_plant import MonitorPlant
from support.engine import new_engine, restarted, send
from support.streaming import FIRST, STAGES, STILL_OPEN, block, expected, model, readings, table

VALUES = readings(600)


def as_json(alarms):
    return [json.loads(alarm.to_json()) for alarm in alarms]


def steps(rows, line="a"):
    return Steps(line, FIRST + np.array(rows), VALUES[rows])


def monitored(source, fitted=None):
    outputs = {"alarms": [], "scores": [], "rejects": [], "control": []}
    run_embedded(source, MonitorPlant(fitted or model()), **{name: each.append for name, each in outputs.items()})
    return outputs


def test_the_graph_is_one_fused_stage():
    """Otherwise a stream would starve, and a backtest would hold its whole archive."""
    scored, rejects = [], []

    def source():
        for start in range(0, 600, 50):
            yield from (block(VALUES, stage, range(start, start + 50)) for stage in STAGES)
            assert scored[-1].result.steps[-1] == FIRST + start + 49 - STILL_OPEN
        yield block(VALUES, "mixer", [0])
        assert [reject.kind for reject in rejects] == ["late"]

    run_embedded(source(), MonitorPlant(model()), scores=scored.append, rejects=rejects.append)
    assert len(scored) == 12


def test_an_archive_and_a_stream_give_the_same_alarms_on_each_line():
    cuts = [range(start, start + 100) for start in range(0, 600, 100)]
    archive = monitored(steps(rows, line) for rows in cuts for line in "ab")
    stream = monitored(block(VALUES, stage, rows, line) for stage in STAGES for rows in cuts for line in "ab")
    assert as_json(archive["alarms"]) == as_json(stream["alarms"])
    for line in "ab":
        assert [each for each in as_json(stream["alarms"]) if each["line"] == line] == expected(VALUES, line) != []


def test_state_is_not_encoded_between_blocks(monkeypatch):
    calls, encode = [], Engine.to_bytes
    monkeypatch.setattr(Engine, "to_bytes", lambda self: calls.append(1) or encode(self))
    monitored(steps(range(start, start + 10)) for start in range(0, 600, 10))
    assert len(calls) == 1


def test_beam_does_not_weigh_each_lines_state(monkeypatch):
    weights, weigh = [], statecache.get_deep_size
    monkeypatch.setattr(statecache, "get_deep_size", lambda value: weights.append(weigh(value)) or 1)
    assert len(monitored(steps(range(10), line) for line in "abc")["scores"]) == 3
    assert max(weights, default=0) < 1000


def test_a_call_returns_the_snapshot_that_another_run_goes_on_from():
    found = []

    def first():
        found.append(
            (yield ReadingBatch([table(block(VALUES, "mixer", range(400))), table(block(VALUES, "dryer", range(320)))]))
        )
        found.append((yield TakeSnapshot(whole=True)))

    def second():
        yield read_snapshots([found.pop().to_bytes()])
        rest = block(VALUES, "mixer", range(400, 600)), block(VALUES, "dryer", range(320, 600))
        found.append((yield ReadingBatch(list(map(table, rest)))))

    for caller in (first, second):
        call_embedded(caller(), MonitorPlant(model()))
    assert as_json(found[0].alarms + found[1].alarms) == expected(VALUES[:-STILL_OPEN], category=None)


@settings(max_examples=20)
@given(st.lists(st.tuples(st.sampled_from(list(STAGES)), st.integers(1, 90), st.booleans()), max_size=40))
def test_no_interleaving_cut_or_restart_changes_an_alarm(moves):
    engine, sent, alarms = new_engine(), dict.fromkeys(STAGES, 0), []
    for stage, count, restart in [*moves, *((stage, 600, False) for stage in STAGES)]:
        if rows := range(sent[stage], min(600, sent[stage] + count)):
            alarms += send(engine, rows, {"a": VALUES}, stages=[stage]).alarms
            sent[stage] = rows.stop
        engine = restarted(engine) if restart else engine
    assert as_json(alarms) == expected(VALUES[:-STILL_OPEN], category=None)


def test_across_many_bundles_a_timer_flushes_an_idle_line():
    stream = test_stream.TestStream()
    for start in range(0, 320, 40):
        for stage in STAGES:
            stream.add_elements([block(VALUES, stage, range(start, start + 40))])
    stream.advance_processing_time(5 * 10**9).advance_watermark_to_infinity()
    with beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"])) as pipeline:
        outputs = pipeline | stream | beam.Map(lambda each: each).with_output_types(Block) | MonitorPlant(model())
        wanted = [(each["event"], each["fault"], each["stages"][0]["name"]) for each in expected(VALUES[:320])]
        gists = outputs.alarms | beam.Map(lambda alarm: (alarm.event, alarm.fault, alarm.stages[0].name))
        assert_that(gists, equal_to([*wanted, ("raised", "silent", "mixer")]), "Alarms")
        scored = outputs.scores | beam.FlatMap(lambda scores: (scores.result.steps - FIRST).tolist())
        assert_that(scored, equal_to(list(range(320))), "Steps")


def test_a_line_without_a_model_is_rejected():
    fitted = model(lines=("a",))
    rejects = monitored([block(VALUES, "mixer", range(3), "b")], fitted)["rejects"]
    assert [(each.kind, each.line, each.offset, each.count) for each in rejects] == [("unknown_line", "b", 0, 3)]
    assert [each.kind for each in monitored([steps(range(3), "b")], fitted)["rejects"]] == ["unknown_line"] * 3


def test_errors_of_the_source_and_the_sinks_come_out_as_themselves():
    error = OSError(28, "No space left on device")

    def fail(*_):
        raise error

    for source, sink in [(map(fail, [1]), print), ([steps(range(9))], fail)]:
        with pytest.raises(OSError, match="No space") as caught:
            run_embedded(source, MonitorPlant(model()), scores=sink)
        assert caught.value is error


def test_bad_input_to_the_monitor_comes_out_in_its_own_words():
    with pytest.raises(InputError, match=r"which is closed$"):
        monitored([steps(range(9)), steps(range(9))])
