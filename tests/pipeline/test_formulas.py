"""Sensors that are worked out from other tags."""

import json

import numpy as np
import pytest

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.formulas import Formula
from stagewatch.charts.screening.timeline import Timeline
from stagewatch.pipeline.plant_file.load import parse_plant
from support import stagewatch
from support.signals import Signals, export


def plant(formula, others="FI-101"):
    entry = json.dumps({"name": "ENERGY", "unit": "kWh/t", "formula": formula})
    return f"plant: mill\nperiod: 1s\nstages:\n  - name: mill\n    sensors:\n      - {others}\n      - {entry}\n"


@pytest.mark.parametrize(
    ("text", "tags", "value"),
    [
        ("POWER / FLOW", ["POWER", "FLOW"], 4),
        ("03TI09.PV-03TI08.PV", ["03TI09.PV", "03TI08.PV"], 6),
        ("1e-1 * 'Unit 3/Pump' + \"FI-101\" ^ 3", ["Unit 3/Pump", "FI-101"], 8.8),
        ("(a - b) / ln(a / b)", ["a", "b"], 6 / np.log(4)),
        ("max(in, 2 * Größe) + -sqrt(in * .5)", ["in", "Größe"], 6),
    ],
)
def test_a_formula_is_plain_arithmetic(text, tags, value):
    formula = Formula(text)
    assert formula.tags == tags
    assert formula.evaluate(np.array([[8.0], [2.0]])) == pytest.approx([value])


def test_a_step_without_a_tag_has_no_value_and_one_without_a_result_has_a_bad_one():
    result = Formula("min(a / b, 9 ^ 9 ^ 9 * a)").evaluate(np.array([[1, np.nan, 1, 1], [2, 1, 0, BAD]]))
    np.testing.assert_array_equal(result, [0.5, np.nan, BAD, BAD])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open(a)", "cannot read 'open'"),
        ("a[0]", "cannot read '\\['"),
        ("(a).real", "cannot read the formula"),
        ("a // b", "cannot read the formula"),
        ("a, b", "cannot read the formula"),
        ("min(a)", "cannot read the formula"),
        ("Feed flow * 2", "cannot read the formula"),
        ("(" * 240 + "a" + ")" * 240, "cannot read the formula"),
        ("a+" * 300 + "a", "may have 500 characters"),
        ("2 * 3", "reads no tag"),
        ("ENERGY * 2", "not worked out yet"),
        ("POWER / FI-101", "write the tag as 'FI-101', in quotes"),
    ],
)
def test_anything_else_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=f"line 7: .*{cause}"):
        parse_plant(plant(text), "mill.yaml")


def test_a_counter_counts_by_its_rate():
    layout = parse_plant(plant("POWER / TONNES", "{name: TONNES, kind: counter}"), "mill.yaml").layout
    values, timeline = np.array([[10, np.nan, 6], [12, np.nan, 6], [15, np.nan, 6]]), Timeline(layout)
    np.testing.assert_array_equal(timeline.rows(timeline.start(), np.arange(3), values).values[:, 1], [np.nan, 3, 2])


@pytest.mark.slow
def test_a_loss_of_efficiency_is_found_in_an_archive_that_has_only_the_tags(tmp_path):
    s = Signals(4000)
    flow = 50 + s.swing(0.95, 8)
    power = flow * (12 + s.noise(0.05) + 0.5 * (s.t >= 3500))
    export(tmp_path / "mill.csv", {"FI-101": flow, "POWER": power})
    (tmp_path / "mill.yaml").write_text(plant("POWER / 'FI-101'"))
    assert "100%" in stagewatch("check", "mill.yaml", "mill.csv", cwd=tmp_path).stdout.split("ENERGY")[1].split("\n")[0]
    stagewatch("fit", "mill.yaml", "mill.csv", "--to", "2026-01-01 00:50", "--model", "mill.model", cwd=tmp_path)
    done = stagewatch("backtest", "mill.yaml", "mill.csv", "--model", "mill.model", "--out", "out", cwd=tmp_path)
    first = json.loads((tmp_path / "out/alarms.jsonl").read_text().splitlines()[0])
    assert (first["time"], first["variables"][0]["name"]) == ("2026-01-01T00:58:20Z", "ENERGY"), done.stdout
    assert first["variables"][0]["expected"] == pytest.approx(12, abs=0.05)
