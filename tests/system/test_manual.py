"""The manual's examples, run as a reader would."""

import json
import re
import shutil

import pytest

from support import ROOT, stagewatch
from support.manual import run_examples


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guide")
    return folder, run_examples(ROOT / "docs" / "guide.md", folder)


def test_the_guide_leads_to_a_report_without_a_warning(guide):
    folder, printed = guide
    assert (folder / "results" / "report.html").exists()
    assert "warning" not in "".join(printed).lower()


def test_the_demo_finds_places_and_names_one_fault_of_each_kind(guide):
    verdict = json.loads((guide[0] / "demo" / "summary.json").read_text())["labels"]
    kinds = ["process_shift", "sensor_bias", "spike", "drift", "variance", "stuck", "silent"]
    assert [fault["named_fault"] for fault in verdict["faults"][:7]] == kinds
    assert (verdict["right_stage"], verdict["false_alarms"]) == (len(verdict["faults"]), 0)


def test_the_demo_shows_wear_with_a_forecast(guide):
    records = map(json.loads, (guide[0] / "demo" / "alarms.jsonl").read_text().splitlines())
    *_, last = (record for record in records if record["category"] == "trend")
    assert (last["variables"][0]["name"], last["variables"][0]["forecast"]["limit"]) == ("BED_DP", 50)


def test_the_command_that_the_demo_prints_repeats_its_alarms(guide):
    folder, printed = guide
    before = (folder / "demo" / "alarms.jsonl").read_bytes()
    stagewatch(*re.search(r"stagewatch (backtest .*)", printed[0])[1].split(), cwd=folder)
    assert (folder / "demo" / "alarms.jsonl").read_bytes() == before


def test_the_readmes_examples_run(guide, tmp_path):
    for export in ("history.csv", "trial.csv"):
        shutil.copy(guide[0] / export, tmp_path)
    run_examples(ROOT / "README.md", tmp_path)
    assert list(tmp_path.glob("*/report.html"))


def test_the_examples_about_backtests_run(tmp_path):
    printed = run_examples(ROOT / "docs" / "backtests.md", tmp_path)
    assert "Found 2 of 2 labelled faults" in printed[0]
    assert printed[1].count("drum.glrt") == 3


def test_the_examples_about_operating_run(tmp_path):
    assert "warning" not in run_examples(ROOT / "docs" / "operating.md", tmp_path)[0]


def test_every_commands_help_ends_with_an_example():
    commands = re.findall(r"^  (\w+)  ", stagewatch("--help").stdout.partition("Commands:")[2], re.MULTILINE)
    assert len(commands) >= 9
    for command in commands:
        assert re.search(rf"Examples?:\s+stagewatch {command}\b", stagewatch(command, "--help").stdout), command


@pytest.mark.parametrize(
    "page",
    ["```sh\nfalse\necho done\n```\n", "```sh\necho one two\n```\n\n<!-- output -->\n```text\none ... three\n```\n"],
)
def test_an_example_that_fails_or_prints_something_else_fails(tmp_path, page):
    (tmp_path / "page.md").write_text(page)
    with pytest.raises(AssertionError):
        run_examples(tmp_path / "page.md", tmp_path)
