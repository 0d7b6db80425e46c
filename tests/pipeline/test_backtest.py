import json

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.models.simulation import Fault
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.jobs.backtest.job import OUTPUTS, run_backtest
from stagewatch.pipeline.report import contents, page
from stagewatch.pipeline.results import scores as scores_module
from stagewatch.pipeline.results.summary import Summary
from support import ROOT, stagewatch
from support.backtests import (
    FAULTS,
    FIRST_STEP,
    LABELS,
    SENSOR,
    STAGE,
    Site,
    label,
    records,
    summary,
    with_modes_and_an_acceptance,
)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def out(site):
    return site.backtest("faulty", site.steps(faults=FAULTS), labels=LABELS)


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_the_files_hold_what_the_monitor_gives_without_beam(site, out):
    _, steps, values = site.steps(faults=FAULTS)
    expected = LineMonitor(site.model).update(steps, values)
    assert names(out) == set(OUTPUTS)
    assert expected.alarms
    assert (out / "alarms.jsonl").read_bytes().splitlines() == [alarm.to_json() for alarm in expected.alarms]
    scores, charts = pq.read_table(out / "scores.parquet"), ("cmewma", "glrt", "dispersion", "level")
    columns = {"time": steps.astype("M8[s]"), "line": "main", "signal": expected.signal, "alarm": expected.alarm}
    columns |= {chart: expected.statistics[:, c] for c, chart in enumerate(charts)}
    for c, chart in enumerate(charts):
        columns |= {
            f"{stage}.{chart}": expected.stage_scores[:, c, s] for s, stage in enumerate(("feed", STAGE, "end"))
        }
    assert scores.column_names == list(columns)
    for name, column in columns.items():
        np.testing.assert_array_equal(scores[name].to_numpy(), column)
    assert (scores["time"].type, scores["line"].type) == (pa.timestamp("ms", "UTC"), pa.string())


def test_every_stored_result_has_a_version(out):
    assert summary(out)["schema"] == 1
    for name in ("scores.parquet", "episodes.parquet"):
        assert pq.read_metadata(out / name).metadata[b"stagewatch.version"] == b"1"


def test_the_summary_gives_the_verdict(out):
    found = summary(out)
    assert (found["steps"], found["process_episodes"], found["data_episodes"]) == (3000, 2, 1)
    assert found["episodes_by_stage"] == {"feed": 1, STAGE: 1, "end": 1}
    assert found["episodes_per_day"] == pytest.approx(3 * 86_400 / 3000)
    assert [found["labels"][key] for key in ("found", "missed", "right_stage", "false_alarms")] == [3, 0, 3, 0]
    assert found["budget"]["within_budget"] is True


def test_the_readings_around_an_episode_are_kept(site, out):
    table = pq.read_table(out / "episodes.parquet", filters=[("sensor", "=", SENSOR)])
    rows = table["time"].to_numpy().astype("M8[s]").astype(int) - FIRST_STEP
    assert set(range(1450, 1650)) <= set(rows)
    np.testing.assert_array_equal(table["value"], site.steps(faults=FAULTS).values[rows, 2])
    assert table["residual"].to_numpy()[rows == 1500] == pytest.approx(20, abs=4)


def test_small_blocks_are_gathered_into_row_groups_in_order(site, tmp_path, monkeypatch):
    monkeypatch.setattr(scores_module, "_GROUP_BLOCKS", 25)
    _, steps, values = site.steps(count=300)
    monitors, expected = {line: LineMonitor(site.model, line) for line in "ab"}, []
    with scores_module.ScoresWriter(tmp_path / "scores.parquet", site.model) as writer:
        for start in range(0, 300, 5):
            for line, monitor in monitors.items():
                result = monitor.update(steps[start : start + 5], values[start : start + 5] + (line == "b"))
                writer.add(line, result)
                expected += [(line, score) for score in result.statistics[:, 1].tolist()]
    table = pq.read_table(tmp_path / "scores.parquet")
    np.testing.assert_equal(list(zip(*table.select(["line", "glrt"]).to_pydict().values(), strict=True)), expected)
    assert pq.read_metadata(tmp_path / "scores.parquet").num_row_groups == 5


def test_a_disk_that_fails_to_keep_a_row_group_fails_the_writer(site, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("the disk has failed")

    _, steps, values = site.steps(count=50)
    result = LineMonitor(site.model).update(steps, values)
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="has failed"), scores_module.ScoresWriter(tmp_path / "s", site.model) as writer:
        writer.add("a", result)


def test_many_alarms_do_not_flood_the_terminal(site, capsys):
    spike = Fault("spike", "A1", 100, 1, 30)
    lines = [f"line{n}" for n in range(200)]
    labels = [label(spike, "feed", line) for line in lines]
    out = site.backtest("many", *(site.steps(line, 120, [spike]) for line in lines), labels=labels, report=False)
    printed = capsys.readouterr().out
    assert summary(out)["labels"]["found"] == 200
    assert len(printed.splitlines()) < 70
    assert "185 more in alarms.jsonl" in printed
    assert "Found 200 of 200 labelled faults" in printed


def test_rows_and_values_that_are_not_used_are_counted_with_the_reason(site, tmp_path, capsys):
    rows = site.folder.joinpath(site.archive("dirty.csv", site.steps(count=100))).read_text().splitlines()
    rows[10] = rows[10].rpartition(",")[0] + ",Bad"
    rows[20] = "never," + rows[20].partition(",")[2]
    (tmp_path / "dirty.csv").write_text("\n".join(rows) + "\n")
    run_backtest(site.plant, [str(tmp_path / "dirty.csv")], site.model, str(tmp_path), report=False)
    unused, printed = summary(tmp_path)["unused"], capsys.readouterr().out
    assert (list(unused["rows"].values()), list(unused["values"].values())) == ([1], [1])
    assert all(reason in printed for reason in (*unused["rows"], *unused["values"]))
    assert sorted(reject["row"] for reject in records(tmp_path / "rejects.jsonl")) == [11, 21]


def test_lines_that_the_model_does_not_know_are_reported(tmp_path, capsys):
    site = Site(tmp_path, lines=("a", "b"))
    out = site.backtest("some", site.steps("a", 100), site.steps("c", 70), report=False)
    assert summary(out)["unused"]["rows"] == {"on a line that the model does not know": 70}
    assert [reject["text"] for reject in records(out / "rejects.jsonl")] == ["c"]
    assert "1 line that the history did not have (c)" in capsys.readouterr().out
    with pytest.raises(InputError, match=r"has no line column, but the model was fitted for a, b$"):
        site.backtest("none", site.steps(count=100))
    assert not (tmp_path / "none").exists()


def test_labels_for_other_lines_are_pointed_out(site, capsys):
    site.backtest("stray", site.steps("a", 100), labels=LABELS, report=False)
    assert "3 labels fell outside the data, whose lines are a; the labels name no line" in capsys.readouterr().err


def test_bad_input_inside_beam_gives_one_message_and_spares_the_old_results(site, out):
    before = {path: path.read_bytes() for path in out.iterdir()}
    (site.folder / "lacking.csv").write_text("time,A1\n2026-01-01T00:00:00Z,1\n")
    arguments = ["plant.yaml", "lacking.csv", "--model", "plant.model", "--out", out]
    [message] = stagewatch("backtest", *arguments, status=2, cwd=site.folder).stderr.splitlines()
    assert message.startswith("error: lacking.csv") and "A2" in message and "while running" not in message
    assert {path: path.read_bytes() for path in out.iterdir()} == before


def test_a_run_without_the_report_removes_the_old_one(site):
    site.backtest("again", site.steps(count=100))
    out = site.backtest("again", site.steps(count=100), report=False)
    assert names(out) == {"alarms.jsonl", "rejects.jsonl", "scores.parquet", "summary.json"}


@pytest.mark.parametrize(
    ("owner", "name"), [(contents.ReportContents, "__init__"), (contents.ReportContents, "add"), (page, "render")]
)
def test_a_failed_report_leaves_the_alarms_and_scores(site, out, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: 1 / 0)
    with pytest.raises(RuntimeError, match="the report failed"):
        site.backtest(name, site.steps(faults=FAULTS), labels=LABELS)
    assert names(site.folder / name) == set(OUTPUTS) - {"report.html", "episodes.parquet"}
    assert all(path.read_bytes() == (out / path.name).read_bytes() for path in (site.folder / name).iterdir())


def test_a_failure_on_the_writers_thread_fails_the_job(site, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(scores_module.ScoresWriter, "_write", full)
    with pytest.raises(OSError, match="No space"):
        site.backtest("full", site.steps(count=100))
    assert not (site.folder / "full").exists()


def test_another_runner_gives_the_same_results(site, out, tmp_path):
    options = ["--runner=BundleBasedDirectRunner", f"--temp_location={tmp_path}"]
    other = site.backtest("runner", site.steps(faults=FAULTS), labels=LABELS, beam_args=options)
    assert {name: (other / name).read_bytes() == (out / name).read_bytes() for name in names(other)} == dict.fromkeys(
        OUTPUTS, True
    )
    assert not names(tmp_path)


def test_bad_input_on_another_runner_is_still_bad_input(site):
    (site.folder / "empty.csv").touch()
    arguments = ["plant.yaml", "empty.csv", "--model", "plant.model", "--out", "refused"]
    done = stagewatch("backtest", *arguments, "--", "--runner", "BundleBasedDirectRunner", status=2, cwd=site.folder)
    assert "empty.csv" in done.stderr and "Traceback" not in done.stderr
    assert not (site.folder / "refused").exists()


def test_a_run_that_stays_in_alarm_is_over_budget_with_advice(site, capsys):
    faults = [Fault("sensor_bias", "A1", 300, 2700, 20)]
    out = site.backtest("latched", site.steps(faults=faults), labels=[], report=False)
    budget, printed = summary(out)["budget"], capsys.readouterr().out
    assert budget["alarm_share"] == pq.read_table(out / "scores.parquet")["alarm"].to_numpy().mean() == 0.9
    assert (budget["longest_episode_seconds"], budget["within_budget"]) == (2700, False)
    assert "In alarm 90% of the time outside the labels, the longest episode for 45 min of it." in printed
    assert "over budget, for too long in alarm" in printed and "set `accept_after`" in printed


def test_a_labelled_fault_that_became_the_new_normal_is_pointed_out(site, tmp_path, capsys):
    settings = msgspec.structs.replace(site.model.settings, accept_after_ms=300_000)
    model, fault = PlantModel(site.model.layout, settings, site.model.lines), Fault("sensor_bias", "A1", 300, 2700, 20)
    data = [site.archive("lasting.parquet", site.steps(faults=[fault]))]
    run_backtest(site.plant, data, model, str(tmp_path), [label(fault, "feed")], report=False)
    found = summary(tmp_path)
    assert [change["labelled"] for change in found["accepted"]] == [True]
    assert found["lines"][0]["moved"]["A1"] == pytest.approx(20, abs=1)
    assert "1 episode of a labelled fault ended by being accepted" in capsys.readouterr().out


@pytest.mark.parametrize("repaired", [6000, 4500])
def test_a_plant_that_wears_in_steps_is_not_advised_to_accept_sooner(site, tmp_path, capsys, repaired):
    settings = msgspec.structs.replace(site.model.settings, accept_after_ms=900_000)
    steps = site.steps(count=6000)
    steps.values[:repaired, 0] += 8 * (np.arange(repaired) // 1200)
    model = PlantModel(site.model.layout, settings, site.model.lines)
    run_backtest(site.plant, [site.archive("worn.parquet", steps)], model, str(tmp_path), report=False)
    printed = " ".join(capsys.readouterr().out.split())
    assert "Too long in alarm" in printed and "for wear before" in printed and "accept_after" not in printed


def test_the_scores_and_the_summary_carry_modes_and_acceptances(site, tmp_path):
    found = with_modes_and_an_acceptance(site, tmp_path / "out")
    modes = pq.read_table(tmp_path / "out" / "scores.parquet")["mode"].to_pylist()
    assert modes == [None] * 300 + ["thin"] * 1200 + [STAGE] * 1500
    assert {name: mode.steps for name, mode in found.lines[0].modes.items()} == {"thin": 1200, STAGE: 1500}
    assert found.lines[0].moved == {"A1": 4, "A2": 0.1, SENSOR: -1250}
    assert (found.episodes_by_severity, found.episodes_by_reason) == ({"high": 1}, {"accepted": 1})
    assert [change.variables[0].name for change in found.accepted] == ["A1"]


@pytest.mark.parametrize("folder", sorted(ROOT.glob("tests/stored/*/results")), ids=lambda path: path.parent.name)
def test_stored_results_still_open_whole(folder, out):
    def within(old, new):
        if isinstance(old, dict):
            return all(within(value, new[key]) for key, value in old.items())
        return all(map(within, old, new)) and len(old) == len(new) if isinstance(old, list) else old == new

    texts = [(Summary, (folder / "summary.json").read_text())]
    texts += [(Alarm, line) for line in (folder / "alarms.jsonl").read_text().splitlines()]
    for kind, text in texts:
        assert within(json.loads(text), json.loads(msgspec.json.decode(text, type=kind).to_json()))
    for name in ("scores.parquet", "episodes.parquet"):
        old, new = pq.read_table(folder / name).schema, pq.read_schema(out / name)
        assert [field for field in old if "." not in field.name and field not in new] == []


@pytest.mark.parametrize(("budget", "warned"), [("40s", True), ("1d", False)])
def test_fit_warns_of_a_model_that_would_often_be_in_alarm_on_its_own_history(site, tmp_path, budget, warned):
    (tmp_path / "plant.yaml").write_text(f"{(site.folder / 'plant.yaml').read_text()}false_alarm_every: {budget}\n")
    done = stagewatch("fit", "plant.yaml", site.archive("own.parquet", site.steps()), "--model", "m", cwd=tmp_path)
    assert ("Warning: this model would be in alarm for" in done.stdout) == warned
