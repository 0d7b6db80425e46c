"""The page of `episodes --report`, in a real browser."""

from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import expect

from stagewatch.charts.core.times import format_instant
from stagewatch.charts.models.simulation import Fault
from stagewatch.pipeline.cases.case import CaseQuery, new_act
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.pipeline.report import handover
from support.backtests import DESCRIPTION, SENSOR
from support.browser import column, fits_the_screen, opened
from support.console import Plant, assert_plots
from support.streaming import FIRST, LAYOUT

ROWS = 4000
FILE = "plant: mill\nperiod: 1s\ntimezone: Asia/Tokyo\nfalse_alarm_every: 1d\nstages: [{name: s, sensors: [a]}]"


def at(row):
    return (FIRST + row) * 1000


@pytest.fixture(scope="module")
def shift():
    """On line a, three faults of flow that have ended and one of level that has not. On line b, heat wears."""
    faults = [Fault("sensor_bias", "flow", start, 100, 12) for start in (200, 1200, 2200)]
    plant = Plant({"a": [*faults, Fault("sensor_bias", "level", 3900, 100, 12)], "b": []}, rows=ROWS)
    plant.values["b"][:, 2] += np.linspace(0, 12, ROWS)
    plant.run_to(ROWS).command("pause", line="b", sensor="moisture", until=format_instant(at(9000)), note="away")
    third, second, _ = plant.board.cases.search(CaseQuery(line="a", sensor="flow", end=at(3000)))
    plant.board.cases.note(second.id, new_act("ana", name=SENSOR, text=DESCRIPTION))
    plant.board.cases.note(third.id, new_act("ana", verdict="false_alarm"))
    return plant


@pytest.fixture
def written(shift, tmp_path, monkeypatch):
    def write(state=shift.board.state, **query):
        plant = replace(parse_plant(FILE, "plant.yaml"), layout=LAYOUT)
        (tmp_path / "page.html").write_text(handover.render(plant, shift.board.cases, CaseQuery(**query), state))
        return tmp_path / "page.html"

    monkeypatch.setattr(handover, "wall_clock", lambda: at(ROWS))
    return write


def test_a_shift_sees_what_was_raised_and_what_is_open_wearing_and_paused(browser, shift, written):
    with opened(browser, written(start=at(1000)), width=390) as page:
        assert page.locator(".warning:visible, img, sup").count() == 0 and fits_the_screen(page)
        assert "level sensor bias" in column(page, "#open", "What")
        assert column(page, "#trend", "What") == ["heat trend"]
        assert column(page, "#pauses", "What") == ["moisture on b"]
        page.select_option("#line", "a")
        assert column(page, "#cleared", "Status") == ["false alarm", f"real fault: {SENSOR}{DESCRIPTION}"]
        page.click("#cleared tbody tr:last-child a")
        expect(page.locator("#episode .acts")).to_contain_text(f"ana gave the verdict real fault: {SENSOR}")
        assert_plots(page, "#episode", shift.values["a"][:, 0], range(1150, 1300), FIRST + 9 * 3600)


def test_false_alarms_stand_beside_the_budget_and_the_noisiest_sensor_is_first(browser, written):
    with opened(browser, written(start=at(ROWS - 86_400), line="a")) as page:
        assert page.text_content("h1") == "4 episodes raised, 1 open"
        assert page.text_content(".tile:last-child") == "False alarms1one every 1d allows 1; 2 more to judge"
        assert page.locator("#most tbody tr:first-child td").all_text_contents()[:6] == ["flow", "mixer", *"3111"]


def test_a_page_without_a_job_or_an_episode_does_not_pass_for_a_quiet_shift(browser, written):
    with opened(browser, written(None, end=at(100))) as page:
        assert page.text_content("h1") == "No episode raised, no alarm open"
        assert "No job was heard" in page.text_content("header .warning")
