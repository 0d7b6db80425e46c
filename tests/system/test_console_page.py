"""The console in a real browser, on an engine in this process.

`opened` fails a test on any console error, dialog or request to another place.
"""

import re
from contextlib import ExitStack

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.models.simulation import Fault
from stagewatch.pipeline.jobs.console.readings import RecentReadings
from stagewatch.pipeline.jobs.console.server import serve_console
from support.backtests import DESCRIPTION, SENSOR, STAGE, UNIT
from support.broker import free_port
from support.browser import column, fits_the_screen, opened, plotted, settled
from support.console import TOKEN, Plant, act, assert_plots, done
from support.operating import started
from support.streaming import FIRST, LAYOUT, model

BIAS = Fault("sensor_bias", "flow", 100, 900, 12)
OTHER = Fault("sensor_bias", "moisture", 150, 850, 12)
SIGNED_IN = f"token={TOKEN}"


def heading(page):
    return page.locator("#episode h3")


def test_an_episode_is_plotted_live_and_keeps_its_plots_when_it_has_cleared(browser):
    plant = Plant({"a": [Fault("sensor_bias", "flow", 100, 200, 12)]}).run_to(50)
    readings = plant.values["a"][:, 0]
    with plant.served() as url, opened(browser, url) as page:
        expect(page.locator("h1")).to_have_text("No open episode")
        expect(page.locator(".stage small")).to_have_text(["no alarm"] * 2)
        plant.run_to(150)
        expect(heading(page)).to_contain_text("flow sensor bias in mixer")
        assert page.title().startswith("(1) mill")
        assert_plots(page, "#episode", readings, range(40, 150))
        plant.run_to(280)
        assert_plots(page, "#episode", readings, range(40, 280))
        expected = plotted(page, "#episode .plot", "expected")
        gap = np.mean([readings[row] - expected[FIRST + row] for row in range(230, 280)])
        assert gap == pytest.approx(12, abs=1.5)  # what is expected has not followed the fault
        assert column(page, "#open", "Open for")[0] == "3 min"
        assert "limit" not in page.inner_text("#episode")
        plant.run_to(1000)
        page.click("nav :text('History')")
        page.click("#cleared :text('flow sensor bias')")
        expect(page.locator("#episode dl").first).to_contain_text("back to normal")
        assert_plots(page, "#episode", readings, range(40, 350))


def test_wear_is_ranked_first_and_shown_with_its_limit_even_once_its_readings_are_gone(browser):
    dryer = Stage("dryer", (Sensor("heat", "K", operating_limits=(None, 125)), Sensor("moisture")), ("mixer",))
    plant = Plant({"a": [], "b": []}, model(layout=replace(LAYOUT, stages=(LAYOUT.stages[0], dryer))), rows=5000)
    plant.values["b"][1000:, 2] += np.linspace(0, 12, 4000)
    [trend] = (each.record for each in plant.run_to(5000).board.open.values() if each.record.category == "trend")
    with plant.served() as url, opened(browser, url, at="view=sensors") as page:
        assert [column(page, "#health", name)[0] for name in ("Sensor", "Line")] == ["heat", "b"]
        assert re.fullmatch(r"[5-9]\d min", column(page, "#health", "Limit in")[0])
        plant.board.readings = RecentReadings(plant.model.layout, 60_000)  # as after a restart
        page.goto(f"{url}#episode={trend.id}")
        expect(page.locator("#episode .forecast").first).to_contain_text("Reaches 125 K in")
        assert list(plotted(page, "#episode .plot", "forecast").values()) == [trend.variables[0].actual, 125]
        told = plotted(page, "#episode .plot", "told actual")
        records = plant.board.cases.records(trend.id)[1:]  # the readings around the first are kept with the episode
        assert told == {parse_instant(record.time) // 1000: record.variables[0].actual for record in records}
        assert len(told) > 2


def test_every_view_has_an_address_and_an_act_names_what_the_filter_shows(browser):
    plant = Plant({"line-2": [BIAS], "line-20": [OTHER], "line-3": []}).run_to(200)
    with plant.served() as url, opened(browser, url, at=SIGNED_IN) as page:
        assert TOKEN not in page.url
        expect(heading(page)).to_contain_text("line-20: moisture")
        page.fill("#filter", "line-2")
        expect(heading(page)).to_contain_text("line-2: flow")
        assert set(column(page, "#open", "Line")) == {"line-2"}
        page.click("#episode :text('Accept…')")
        assert page.text_content("#ask-title") == "Accept flow sensor bias in mixer on line-2"
        page.click("#ask-cancel")
        sent = page.url
        page.select_option("#line", "line-3")
        expect(page.locator("#open-list")).to_have_text("No open episode on line-3 with “line-2”.")
        expect(page.locator("#episode")).to_be_hidden()
        page.go_back()
        expect(heading(page)).to_be_visible()
        page.click(":text('Plot other sensors')")
        page.select_option("#sensor [aria-label=Sensor]", "heat")
        assert_plots(page, "#sensor", plant.values["line-2"][:, 2], range(50, 200))
        page.goto("about:blank")
        page.goto(sent)
        expect(heading(page)).to_contain_text("line-2: flow")
        page.goto(f"{url}#episode=unheard-of&view=nonsense&period=x")
        expect(page.locator("#unknown")).to_be_visible()


def test_the_token_may_be_pasted_with_spaces_and_outlives_a_reload(browser):
    plant = Plant({"a": [BIAS]}).run_to(200)
    with plant.served() as url, opened(browser, url, expected="403") as page:
        act(page, "#episode :text('Accept…')", token="two words")
        expect(page.locator("#ask-error")).to_contain_text("no space")
        page.fill("#token", "wrong")
        page.click("#ask-send")
        expect(page.locator("#ask-error")).to_have_text("Not done: the token is wrong.")
        assert not plant.board.receipts
        page.fill("#token", f" {TOKEN} ")
        page.click("#ask-send")
        done(page, "Accept flow sensor bias in mixer")
        page.reload()
        done(page, act(page, "#episode :text('Undo…')"))
        expect(page.locator("#episode :text('Undo…')")).to_have_count(0)


def test_an_episode_is_acknowledged_written_on_and_given_a_verdict(browser):
    plant = Plant({"a": [Fault("sensor_bias", "flow", 100, 200, 12)]}, zone="Asia/Tokyo").run_to(200)
    [name] = plant.board.open
    with plant.served() as url, opened(browser, url, at=SIGNED_IN) as page:
        assert column(page, "#open", "Status") == ["new"]
        done(page, act(page, "#episode :text('Acknowledge…')", by=STAGE))
        expect(page.locator("#open [data-name=Status]")).to_have_text(f"acknowledged by {STAGE}")
        expect(page.locator("#episode :text('Acknowledge…')")).to_have_count(0)
        done(page, act(page, "#episode :text('Note…')", note=DESCRIPTION))
        expect(page.locator("#episode .acts li").last).to_contain_text(f"shift B wrote: {DESCRIPTION}")
        done(page, act(page, "#episode :text('Verdict…')", verdict="instrument", name=SENSOR, advice="flush it"))
        expect(page.locator("#open [data-name=Status] span")).to_have_text(f"instrument: {SENSOR}")
        case = plant.board.cases.get(name)
        assert (case.verdict, case.name, case.advice, name in plant.board.open) == ("instrument", SENSOR, "flush it", 1)
        in_tokyo = format_instant(case.acts[0].time + 9 * 3_600_000)[:16].replace("T", " ")
        assert page.text_content("#episode .acts .note") == in_tokyo
        plant.run_to(600)
        page.click("nav :text('History')")
        page.click("#cleared :text('flow sensor bias')")
        done(page, act(page, "#episode :text('Verdict…')", verdict="false alarm"))  # the name does not go with it
        expect(page.locator("#cleared .selected [data-name=Status] span")).to_have_text("false alarm")
        assert page.locator("img, sup, a[href*='other']").count() == 0
        page.fill("#pages input", "2020-01-01")
        expect(page.locator("#cleared-list")).to_have_text("No cleared episode.")


def test_a_refusal_stays_in_view_and_looks_like_one(browser):
    plant, waiting = Plant({"a": [BIAS]}).run_to(200), []
    with plant.served(waiting.append) as url, opened(browser, url, width=390, height=600, at=SIGNED_IN) as page:
        act(page, "#episode :text('Accept…')")
        expect(page.locator("#outcomes .waiting")).to_contain_text("has not answered yet")
        plant.command("accept", line="a", episode=waiting[0].episode)  # someone else was quicker
        plant.job.carry_out(waiting[0])
        page.mouse.wheel(0, 2000)
        expect(page.locator("#outcomes .refused")).to_contain_text("Refused: Accept flow sensor bias in mixer.")
        expect(page.locator("#outcomes .refused")).to_be_in_viewport(ratio=1)


def test_a_pause_must_be_aimed_and_each_of_many_can_be_ended(browser):
    plant = Plant({f"line-{n}": [] for n in range(8)}).run_to(50)
    for n in range(7):
        plant.command("pause", line=f"line-{n}", until=format_instant((FIRST + 3600) * 1000))
    with plant.run_to(60).served() as url, opened(browser, url, at=SIGNED_IN) as page:
        expect(page.locator(".stage small")).to_have_text(["no alarm, paused on 7 of 8 lines"] * 2)
        act(page, "#pause", duration="2h")
        assert page.locator("#command select:invalid").count() == 2 and len(plant.board.receipts) == 7
        page.click("#ask-cancel")
        title = act(page, "#pause", line="line-7", sensor="every sensor", duration="2h")
        assert title == "Pause every sensor on line-7"
        expect(page.locator(".stage.unwatched small")).to_have_text(["paused"] * 2)
        page.click("nav :text('Paused (8)')")
        assert act(page, "#pauses tr:has-text('line-6') button") == "End the pause of every sensor on line-6"
        expect(page.locator("#pauses tbody tr")).to_have_count(7)
        assert page.evaluate("document.activeElement !== document.body")
        plant.run_to(100)
        page.goto(f"{url}#view=sensors&line=line-5")
        expect(page.locator("#sensor .strip span")).to_have_text("paused")


def test_users_text_stays_text(browser):
    stages = (Stage("mixer", (Sensor("flow"),)), Stage(STAGE, (Sensor(SENSOR, UNIT, DESCRIPTION),), ("mixer",)))
    faults = {SENSOR: [Fault("sensor_bias", SENSOR, 100, 900, 12)], "b": []}
    plant = Plant(faults, model(layout=Layout("<i>mill</i>", 1000, stages))).run_to(200)
    with plant.served() as url, opened(browser, url, at=SIGNED_IN) as page:
        expect(page.locator("#episode .message")).to_contain_text(f"{SENSOR} in {STAGE}")
        done(page, act(page, "#episode :text('Pause…')", duration="2h", note=DESCRIPTION, by=STAGE))
        for view, text in {"Paused": DESCRIPTION, "History": DESCRIPTION, "Sensors": UNIT}.items():
            page.click(f"nav :text('{view}')")
            settled(page)
            assert text in page.inner_text("body")
            assert page.locator("img, sup, a[href*='other']").count() == 0


def test_the_keyboard_keeps_its_place_while_the_list_changes(browser):
    plant = Plant({"a": [BIAS], "b": [OTHER]}).run_to(140)
    with plant.served() as url, opened(browser, url) as page:
        page.focus("#open :text('flow sensor bias')")
        plant.run_to(200)
        expect(page.locator("#open tbody tr").first).to_contain_text("moisture")
        assert page.evaluate("document.activeElement.textContent") == "flow sensor bias"


def test_on_a_phone_the_worst_stages_and_the_list_are_on_the_first_screen(browser):
    stages = tuple(Stage(f"stage-with-a-long-name-{k}", (Sensor(f"{'TAG_' * 8}{k}"),)) for k in range(14))
    sizes = {k: 40 if k == 13 else 7 for k in (1, 3, 5, 7, 9, 13)}
    faults = {f"line-{k}": [Fault("sensor_bias", f"{'TAG_' * 8}{k}", 100, 900, size)] for k, size in sizes.items()}
    plant = Plant(faults, model(layout=Layout("mill", 1000, stages))).run_to(200)
    with plant.served() as url, opened(browser, url, width=390, height=700) as page:
        expect(page.locator(".stage:has-text('name-13')")).to_be_in_viewport(ratio=1)
        expect(page.locator("#open tbody tr").first).to_be_in_viewport(ratio=1)
        for view in "Sensors", "Paused", "History", "Now":
            page.click(f"nav :text('{view}')")
            settled(page)
            assert fits_the_screen(page)
        page.click("#pause")
        expect(page.locator("#ask-send")).to_be_in_viewport(ratio=1)


def test_of_two_hundred_lines_any_one_can_be_found_and_plotted(browser):
    plant = Plant({f"well-{n}": [BIAS] * (n % 5 == 0) for n in range(200)}, rows=260).run_to(150)
    with plant.served() as url, opened(browser, url) as page:
        expect(page.locator("h1")).to_contain_text("40 open episodes on 40 lines")
        assert page.locator("*").count() < 3000
        page.goto(f"{url}#view=sensors&sensor=heat&sensorline=well-177")
        expect(page.locator("#sensor")).to_contain_text("readings")
        assert "well-177" in plant.board.state.plotted
        plant.run_to(160).run_to(260)
        assert_plots(page, "#sensor", plant.values["well-177"][:, 2], range(160, 260))
        assert len(plotted(page, "#sensor .plot", "expected")) >= 100


def test_of_four_hundred_tags_any_one_can_be_found_and_plotted(browser):
    stages = tuple(Stage(f"unit-{k}", tuple(Sensor(f"TI-{k}-{n}") for n in range(20))) for k in range(20))
    fault = Fault("sensor_bias", "TI-17-3", 100, 100, 20)
    plant = Plant({"a": [fault]}, model(layout=Layout("mill", 1000, stages)), rows=200).run_to(200)
    with plant.served() as url, opened(browser, url, at="view=sensors") as page:
        assert column(page, "#health", "Sensor")[0] == "TI-17-3"
        page.fill("#filter", "TI-9-1")
        expect(page.locator("#health tbody tr")).to_have_count(1)
        page.click("#health td a")
        expect(page.locator("#sensor figcaption b")).to_have_text("TI-9-1")
        assert_plots(page, "#sensor", plant.values["a"][:, 181], range(200))


def test_a_page_that_loses_its_server_says_so(browser):
    with ExitStack() as server:
        url = server.enter_context(serve_console(Plant({"a": []}).run_to(50).board, str(free_port())))
        with opened(browser, url, expected="net::ERR_") as page:
            assert page.locator("#pause, dialog").count() == 0
            server.close()
            expect(page.locator("#warnings")).to_contain_text("out of date")
            expect(page.locator(".stage small")).to_have_text(["not known"] * 2)


def test_the_live_demo_shows_running_trains_and_takes_an_acceptance(browser, tmp_path):
    with started(tmp_path, "demo", "--live", "--listen", free_port()) as demo:
        url = demo.wait_for(lambda: re.search(r"http://\S+", demo.log), 400)[0]
        with opened(browser, url) as page:
            expect(page.locator("#plant-time")).not_to_have_text(page.text_content("#plant-time"))
            page.click("#open :text('PROPANE_P sensor bias')")
            expect(heading(page)).to_contain_text("PROPANE_P")
            done(page, act(page, "#episode :text('Accept…')"))
            expect(page.locator("#episode dl").first).to_contain_text("accepted")
        demo.stop()
