"""Many lines in one engine. The plain, slow way to the same results is an engine for each, a reading at a time."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import format_instant
from stagewatch.transforms.alignment import aligner
from stagewatch.transforms.alignment.aligner import Clock
from stagewatch.transforms.alignment.gate import Gate
from stagewatch.transforms.alignment.grid import FOREVER, NEVER
from stagewatch.transforms.core.records import ReadingTable
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.embedded.checkpoints import Checkpoint, StateFolder
from stagewatch.transforms.engine import engine as engine_module
from stagewatch.transforms.engine import journal
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import LineCheck, ReadingBatch, Tick
from stagewatch.transforms.engine.outputs import ManyScores
from stagewatch.transforms.engine.replayed import Replayed
from stagewatch.transforms.engine.snapshot import read_engine
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.coordinator import CoordinatorState
from support.engine import NOW, context, new_engine, obey, records, restarted, send, state_of
from support.streaming import FIRST, STAGES, STILL_OPEN, block, expected, model, readings, table

LINES = {line: readings(400, seed) for seed, line in enumerate("abcde")}
A = {"a": LINES["a"]}
MINUTE = 60_000


def by_line(output, line):
    """All that a line gave out, in a form that can be compared."""
    scores = [own for each in output.scores for own in (each.each() if isinstance(each, ManyScores) else [each])]
    results = [each.result for each in scores if each.line == line]
    alarms, rejects = ([each for each in own if each.line == line] for own in (output.alarms, output.rejects))
    return alarms, rejects, [(r.steps.tolist(), r.statistics.tobytes(), r.stage_scores.tobytes()) for r in results]


# A stream of a line sends some rows, mostly the next ones, on a partition.
MOVES = st.tuples(
    st.sampled_from(list(LINES)),
    st.sampled_from(list(STAGES)),
    st.sampled_from([1, 1, 1, 2, 3, 12]),
    st.sampled_from([0] * 20 + [-1, -5, 200]),
    st.sampled_from([0] * 30 + [1]),
)
ROUNDS = st.tuples(st.lists(MOVES, max_size=12), st.sampled_from([FOREVER] * 5 + [NEVER, (FIRST + 99) * 1000]))


def tables_of(moves, sent):
    streams = {}
    for line, stage, count, leap, partition in moves:
        rows = np.arange(count) + sent[line, stage] + leap
        sent[line, stage] += 0 if leap else count
        made = block(LINES[line], stage, rows.clip(0, 399), line)._replace(partition=partition)
        streams.setdefault((stage, partition), []).append(made)
    return [table(*blocks) for blocks in streams.values()]


def none_in_bulk(fields, closed, places, *_):
    return np.zeros(len(places), bool)


@settings(max_examples=30)
@given(st.lists(ROUNDS, min_size=10, max_size=25))
def test_lines_together_give_to_the_bit_what_each_gives_alone(rounds):
    engine, alone = new_engine(), {line: new_engine() for line in LINES}
    sent = {(line, stage): 95 for line in LINES for stage in STAGES}
    opening = [(line, stage, 95, -95, 0) for line, stage in sent]
    for number, (moves, watermark) in enumerate([(opening, FOREVER), *rounds]):
        tables, now = tables_of(moves, sent), NOW + number
        together = engine.process(ReadingBatch(tables, watermark), now)
        for line, own in alone.items():
            blocks = [ReadingTable.of(each) for whole in tables for each in whole.by_line() if each.line == line]
            with mock.patch.object(aligner, "admit_regular", none_in_bulk):
                assert by_line(together, line) == by_line(own.process(ReadingBatch(blocks, watermark), now), line)
        assert engine.due(NEVER) == min(own.due(NEVER) for own in alone.values())


def test_regular_readings_are_aligned_without_python_for_each(monkeypatch):
    engine = new_engine()
    outputs = [send(engine, range(5), LINES)]
    monkeypatch.delattr(Gate, "admit")
    outputs += [send(engine, [row], LINES) for row in range(5, 400)]
    for line, values in LINES.items():
        own = [each for each in records(*outputs, category="process") if each["line"] == line]
        assert own == expected(values[:-STILL_OPEN], line) != []


def test_the_state_lists_exactly_the_episodes_whose_last_record_is_not_cleared():
    engine, latest, seen = new_engine(), {}, 0
    for start in range(0, 400, 10):
        latest |= {alarm.id: alarm for alarm in send(engine, range(start, start + 10), LINES).alarms}
        engine = restarted(engine)
        listed = {episode.record.id: episode.record for episode in state_of(engine).episodes}
        assert listed == {name: record for name, record in latest.items() if record.event != "cleared"}
        seen += len(listed)
    assert seen > 20


def test_a_plant_that_has_not_sent_is_silent_until_any_line_does():
    engine, check = new_engine(), LineCheck([DEFAULT_LINE])
    (raised,) = engine.check_lines(check, NOW).alarms
    assert (raised.event, raised.fault, engine.check_lines(check, NOW).alarms) == ("raised", "silent", [])
    assert [(alarm.id, alarm.event) for alarm in send(engine, range(5), LINES).alarms] == [(raised.id, "cleared")]
    assert state_of(engine).lines.keys() == LINES.keys()


def test_a_line_that_gets_messages_and_closes_no_step_is_stalled_until_one_closes():
    engine = new_engine()
    send(engine, range(50), A)
    for second in range(0, 100, 10):
        send(engine, [3], A, now=NOW + 1000 * second)
    state = state_of(engine, now=NOW + 100_000)
    assert [(each.reason, each.line) for each in state.unwatched] == [("stalled", "a")]
    assert "no step closes on a" in state.heartbeat.problems[0]
    send(engine, range(50, 55), A, now=NOW + 100_000)
    assert state_of(engine, now=NOW + 100_000).unwatched == []


def test_a_state_whose_steps_lie_in_the_future_starts_anew_when_the_stamps_come_back():
    engine, decade = new_engine(), 3650 * 86_400_000
    ahead = [block(LINES["a"], stage, range(9)) for stage in STAGES]
    engine.process(ReadingBatch([table(each._replace(times=each.times + decade)) for each in ahead]), NOW + decade)
    assert state_of(engine).lines["a"].last_step > NOW + decade // 2
    assert records(send(engine, range(400), A), category="process") == expected(LINES["a"][:-STILL_OPEN])


def test_lines_that_wait_for_each_others_partitions_hold_only_so_many_readings(monkeypatch):
    monkeypatch.setattr(engine_module, "MOST_WAITING", 100)
    monkeypatch.setattr(engine_module, "MOST_WAITING_BYTES", 0)
    engine, b = new_engine(), {"b": LINES["b"]}
    send(engine, range(5), A | b)
    for start in range(5, 400, 15):
        rows = range(start, min(start + 15, 400))
        send(engine, rows, A, stages=["mixer"])
        assert sum(each.surplus for each in send(engine, rows, b, stages=["dryer"]).backlogs) <= 100
    assert {line.last_step for line in state_of(engine).lines.values()} == {(FIRST + 399 - STILL_OPEN) * 1000}
    assert [each.kind for each in send(engine, [5], A, stages=["dryer"]).rejects] == ["late"]


def with_a_stray(**alignment):
    """Line a has had 150 steps, and a slip of the keyboard 5. Both are silent."""
    engine = new_engine(**alignment)
    send(engine, range(150), A)
    send(engine, range(5), {"slip": LINES["b"]})
    engine.tick(Tick(Clock(NOW + MINUTE)))
    assert {each.record.line for each in state_of(engine).episodes if each.record.fault == "silent"} == {"a", "slip"}
    return engine


def test_a_stray_name_lapses_while_others_send_and_a_real_line_stays_silent():
    engine = restarted(with_a_stray())
    assert engine.check_lines(LineCheck(busy=True), NOW + 9 * MINUTE).alarms == []
    assert engine.check_lines(LineCheck(busy=False), NOW + 11 * MINUTE).alarms == []
    cleared = engine.check_lines(LineCheck(busy=True), NOW + 11 * MINUTE).alarms
    assert {(alarm.line, alarm.event) for alarm in cleared} == {("slip", "cleared")}
    assert {each.record.line for each in state_of(engine).episodes} == state_of(engine).lines.keys() == {"a"}


def test_a_silent_stray_makes_room_for_a_new_line_and_a_real_line_does_not():
    engine = with_a_stray(max_lines=2)
    rejects = send(engine, range(5), {"c": LINES["c"], "d": LINES["d"]}, now=NOW + MINUTE).rejects
    state = state_of(engine)
    assert (list(state.lines), {(each.kind, each.line) for each in rejects}) == (["a", "c"], {("too_many_lines", "d")})
    assert [(each.reason, each.line) for each in state.unwatched] == [("refused", "d")]


@pytest.mark.parametrize("fields", [{"line": "a", "episode": "nonesuch"}, {"line": "typo", "episode": "x"}])
@pytest.mark.parametrize("action", ["accept", "undo"])
def test_a_command_about_what_is_not_there_is_refused_and_changes_nothing(action, fields):
    engine = new_engine()
    send(engine, range(120), LINES)
    before = engine.to_bytes()
    (receipt,) = obey(engine, action, **fields).receipts
    assert (receipt.outcome, engine.to_bytes()) == ("refused", before)
    assert receipt.reason


def until(row):
    return format_instant((FIRST + row) * 1000)


def test_a_pause_of_the_plant_holds_for_a_line_that_comes_later():
    engine = new_engine()
    obey(engine, "pause", until=until(10_000))
    assert [(each.line, each.by) for each in state_of(engine).pauses] == [(None, "ana")]
    output = send(restarted(engine), range(400), LINES)
    assert (output.alarms, {receipt.line for receipt in output.receipts}) == ([], set(LINES))


PAUSES = st.tuples(st.sampled_from([None, "a", "b"]), st.sampled_from([None, 5, 25, 70]), st.integers(1, 15))


@settings(max_examples=30)
@given(st.lists(PAUSES, min_size=1, max_size=8))
def test_a_line_is_paused_just_while_a_pause_covers_it_and_the_state_says_so(moves):
    engine, two, ends, row = new_engine(), {line: LINES[line] for line in "ab"}, {}, 10
    send(engine, range(row), two)
    for scope, length, rows in moves:
        first = row - STILL_OPEN
        ends[scope] = first + length if length else 0
        obey(engine, "pause" if length else "resume", line=scope, until=length and until(ends[scope]))
        listed = state_of(engine := restarted(engine)).pauses
        (scores,) = send(engine, range(row, row := row + rows), two).scores
        engine.check_lines(LineCheck(), NOW)
        for line, result in scores.each():
            end = max(ends.get(None, 0), ends.get(line, 0))
            assert np.isnan(result.statistics[result.steps < FIRST + end]).all()
            assert result.steps[-1] < FIRST + end + 3 or not np.isnan(result.statistics[-1]).all()
            told = max((pause.until for pause in listed if pause.line in (None, line)), default=None)
            assert told == (until(end) if end > first else None)


def test_a_restart_never_brings_back_a_model_that_was_replaced():
    first, second, third = models = [model(seed) for seed in (0, 5, 6)]

    def in_force(engine, given_model):
        again = restarted(engine, context(given_model), {each.id: each for each in models}.get)
        return {record["model"] for record in records(send(again, range(50, 400), A))}

    engine = new_engine()
    send(engine, range(50), A)
    obey(engine, "promote", second, model=second.id)
    assert [in_force(engine, each) for each in models] == [{second.id}, {second.id}, {third.id}]
    obey(engine, "promote", first, model=first.id)
    assert [in_force(restarted(engine, None, print), each) for each in models] == [{first.id}, {first.id}, {third.id}]


def test_a_backtest_that_carries_the_commands_out_again_gives_the_live_records():
    values, second = LINES["a"].copy(), model(seed=5)
    values[50:, 0] += 12 * values[:50, 0].std()
    engine, one = new_engine(), {"a": values}
    live = [send(engine, range(80), one)]
    episode = {"line": "a", "episode": live[0].alarms[0].id}
    live += obey(engine, "accept", **episode), send(engine, range(80, 170), one)
    assert state_of(engine).line_of(episode["episode"], undo=True) == "a"
    live += obey(engine, "undo", **episode), send(engine, range(170, 220), one)
    live += obey(engine, "pause", line="a", until=until(250)), obey(engine, "pause", until=until(300))
    live += send(engine, range(220, 230), one), obey(engine, "resume"), send(engine, range(230, 310), one)
    live += obey(engine, "promote", second, model=second.id), send(engine, range(310, 400), one)
    assert {"accepted", "paused", "new_model"} <= {record["reason"] for record in records(*live)}

    replayed = Replayed([receipt for output in live for receipt in output.receipts], {second.id: second}, 1000)
    own, again = Context(model(), Alignment(), replayed=replayed), []
    engine = Engine(own)
    for rows in np.array_split(np.arange(400 - STILL_OPEN), 7):
        again.append(engine.monitor(Steps("a", FIRST + rows, values[rows]), 0))
        engine = restarted(engine, own, replayed.models.get)
    assert records(*again) == records(*live)
    assert [alarm for each in again for scores in each.scores for alarm in scores.result.alarms] == [
        alarm for each in live for alarm in each.alarms
    ]


def contents(engine):
    """Its whole state, whatever the places of its lines and streams."""
    stored = read_engine("", engine.to_bytes())
    aligned = {
        line: (own.fields, sorted(each[:3] for each in own.streams), own.heads.tolist(), own.cells.tobytes())
        for line, own in stored.alignments.items()
    }
    return stored.monitors, aligned, stored.header.episodes, stored.header.pauses


def save(folder, engine):
    snapshot = engine.snapshot()
    folder.save(Checkpoint(settings="", coordinator=CoordinatorState(commands=CommandState(1))), snapshot)
    return snapshot


def loaded(folder, fitted=None):
    return Engine.restore(context(fitted), folder.load()[1], NOW)


@pytest.fixture
def saved_in_turns(tmp_path, monkeypatch):
    """An engine that has been saved every ten steps, two lines each time; and its states at the last two times."""
    monkeypatch.setattr(journal, "FEW_LINES", 0)
    monkeypatch.setattr(journal, "_MOST_TURNS", 2.5)
    engine, states = new_engine(), []
    with StateFolder(tmp_path) as folder:
        for start in range(0, 90, 10):
            send(engine, range(start, start + 10), LINES)
            if start == 30:
                obey(engine, "pause", line="b", sensor="flow", until=until(320))
            entry = save(folder, engine).entry
            states.append(contents(engine))
        assert (entry.depth, len(entry.monitors)) == (2, 2)
        yield folder, states[-2:]


def test_lines_that_are_saved_in_turns_come_back_to_the_bit_also_from_the_checkpoint_before(saved_in_turns):
    folder, (before, last) = saved_in_turns
    files = sorted(folder.path.glob("checkpoint-*"))
    engine, output = loaded(folder)
    assert (contents(engine), output.alarms, len(files)) == (last, [], 4)
    files[-1].write_bytes(b"")
    assert contents(loaded(folder)[0]) == before
    files[1].unlink()
    with pytest.raises(InputError, match=f"it builds on {files[1].name}"):
        folder.load()


def test_lines_that_are_saved_in_turns_go_on_under_another_model_from_their_last_step(saved_in_turns):
    engine, _ = loaded(saved_in_turns[0], model(seed=5))
    assert {line.last_step for line in state_of(engine).lines.values()} == {(FIRST + 89 - STILL_OPEN) * 1000}


@settings(max_examples=20)
@given(st.lists(st.tuples(ROUNDS, st.booleans()), min_size=15, max_size=30))
def test_whatever_comes_between_checkpoints_each_one_gives_the_lines_back_to_the_bit(tmp_path_factory, rounds):
    engine, sent = new_engine(), {(line, stage): 90 for line in LINES for stage in STAGES}
    send(engine, range(90), LINES)
    with (
        mock.patch.multiple(journal, FEW_LINES=0, _MOST_TURNS=5),
        StateFolder(tmp_path_factory.mktemp("state")) as folder,
    ):
        for (moves, watermark), saves in rounds:
            engine.process(ReadingBatch(tables_of(moves, sent), watermark), NOW)
            engine.process(ReadingBatch(tables_of([(*stream, 1, 0, 0) for stream in sent], sent)), NOW)
            if saves:
                save(folder, engine)
                restored, output = loaded(folder)
                assert (contents(restored), output.alarms) == (contents(engine), [])


def plotted(engine, episode):
    return [each for each in engine.summarise(NOW).plots if (each.episode is not None) == episode]


def test_a_small_job_plots_every_step_once_with_what_the_monitor_expected():
    engine, found = new_engine(plots=True), []
    for start in range(0, 90, 30):
        send(engine, range(start, start + 30), A)
        found += [each.arrays() for each in plotted(engine, episode=False)]
    monitor = Context(model(), Alignment(), evidence=True).monitor("a", None)
    wanted = monitor.update(FIRST + np.arange(88), LINES["a"][:88]).evidence
    for name in ("values", "expected", "spread"):
        np.testing.assert_allclose(np.vstack([getattr(each, name) for each in found]), getattr(wanted, name), 1e-6)


def test_a_fleet_plots_a_line_that_is_in_alarm_or_asked_for_and_that_changes_no_record():
    lines = {f"line{number}": LINES["a"] for number in range(14)}
    engine = new_engine(plots=True)
    outputs = [send(engine, range(60), lines)]
    obey(engine, "plot", line="line3")
    assert state_of(engine).plotted == ["line3"]
    outputs.append(send(engine, range(60, 115), lines))
    clips = {each.line: each for each in plotted(engine, episode=True)}
    raised = next(alarm for alarm in outputs[-1].alarms if alarm.line == "line9")
    assert (clips["line9"].episode, clips["line9"].sensors[0]) == (raised.id, raised.variables[0].name)
    assert len(clips["line9"].arrays().times) == 113
    assert np.isfinite(clips["line3"].arrays().expected[60:]).all()
    assert len(state_of(engine).plotted) == 14
    outputs.append(send(engine, range(115, 400), lines))
    own = [each for each in records(*outputs, category="process") if each["line"] == "line9"]
    assert own == expected(LINES["a"][:-STILL_OPEN], "line9")
