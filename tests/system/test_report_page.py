"""report.html in a real browser. `opened` fails a test on any console error, dialog or network request."""

import pickle

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from stagewatch.charts.core.alarms import Forecast, Resemblance
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.models.simulation import Fault
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.report import contents
from stagewatch.pipeline.report import page as page_module
from stagewatch.pipeline.results.sentences import percent
from support.backtests import (
    DESCRIPTION,
    FAULTS,
    FIRST_STEP,
    LABELS,
    SENSOR,
    STAGE,
    STAGES,
    UNIT,
    Site,
    label,
    report_of,
    summary,
    with_modes_and_an_acceptance,
)
from support.browser import column, fits_the_screen, opened, plotted, settled


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="module")
def report(site):
    """The first fault has no label, and the last label has no fault."""
    labels = [*LABELS[1:], label(Fault("drift", "A2", 2000, 100), "feed")]
    return site.backtest("faulty", site.steps(faults=FAULTS), labels=labels) / "report.html"


@pytest.fixture
def page(browser, report):
    with opened(browser, report) as page:
        yield page


def rows(page):
    settled(page)
    return page.locator("#heat .ytick").all_text_contents()


def title(page):
    settled(page)
    return page.text_content("#episode h3").partition(" ")[2]  # after the severity


def assert_plots_readings(page, selector, readings, steps):
    points = plotted(page, selector, "reading")
    assert [points[FIRST_STEP + step] for step in steps] == pytest.approx(readings[steps], abs=1e-4)


def point_at(page, node, across=0.5):
    node.scroll_into_view_if_needed()
    box = node.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + box["height"] / 2)
    page.wait_for_selector("#heat .hovertext")


def click(page, node, across=0.5):
    point_at(page, node, across)
    page.mouse.down()
    page.mouse.up()


def test_the_verdict_is_on_top_and_the_plots_draw(report, page):
    assert page.text_content("h1") == "Found 2 of 3 labelled faults, with 1 false alarm"
    share = percent(summary(report.parent)["budget"]["alarm_share"])
    assert page.locator(".tile b").all_text_contents() == ["3", "2 of 3", "2 of 3", "1", share, "86 a day"]
    assert column(page, "#episodes", "Judged") == ["false alarm", "labelled fault", "labelled fault"]
    assert column(page, "#labels", "Outcome") == ["found", "found", "missed"]
    assert page.locator("#heat .hm image").count() == 1
    assert page.locator("#heat .point").count() == 3
    assert page.text_content(".verdict") == "False alarms: over budget"
    page.click("#statistics summary")
    expect(page.locator("#charts .trace")).to_have_count(4)
    assert page.locator("#quality tbody tr").count() == 6


def test_only_the_blamed_stage_is_coloured_and_its_neighbours_are_echoes(page):
    heat = page.evaluate("document.getElementById('heat').data[0]")
    during = np.searchsorted(heat["x"], "2026-01-01 00:25:05") - 1  # the bias in the middle stage
    assert [row[during] > 0 for row in heat["z"]] == [False, True, False]
    assert heat["text"][2][during].endswith("the limit, but another stage is blamed")
    assert page.is_visible("#key-echo")


def test_the_heat_map_and_the_stages_say_what_went_wrong(page):
    assert sorted(page.locator("#heat .annotation-text").all_text_contents()) == [
        f"{SENSOR[:23]}… sensor bias",
        "C2 stuck",
        "false alarm, A1 process shift",
        "missed",
    ]
    assert page.locator(".stage span").all_text_contents() == ["A1 process shift", f"{SENSOR} sensor bias", "C2 stuck"]


def test_a_second_fault_is_no_echo_and_each_episode_shows_how_long_it_was_open(browser, site):
    faults = [Fault("process_shift", "A1", 500, 600, 4), Fault("process_shift", "C2", 800, 300, 6)]
    with opened(browser, site.backtest("two", site.steps(faults=faults)) / "report.html") as page:
        heat = page.evaluate("document.getElementById('heat').data[0]")
        during = np.searchsorted(heat["x"], "2026-01-01 00:13:25") - 1
        assert heat["z"][2][during] > 0
        [bars] = page.evaluate(
            "document.getElementById('heat').data.filter((trace) => trace.line?.color === COLOUR.ink)"
        )
        assert bars["y"] == [0, 0, None, 2, 2, None]
        lengths = np.diff(np.array(bars["x"], "M8[s]").reshape(2, 3))[:, 0].astype(int)
        assert lengths == pytest.approx([600, 300], abs=40)


def test_an_episode_opens_on_its_readings_with_the_statistics_behind_a_click(site, page):
    page.click("#episodes tr:has-text('sensor bias')")
    assert title(page) == f"Episode 2: {SENSOR} sensor bias in {STAGE}"
    assert_plots_readings(page, "#episode .plot", site.steps(faults=FAULTS).values[:, 2], range(1450, 1650))
    assert plotted(page, "#episode .plot", "expected")[FIRST_STEP + 1590] == pytest.approx(100, abs=4)
    assert page.text_content("#episode .advice").startswith(f"What to do: Compare {SENSOR} with a field reading.")
    assert "glrt" not in page.inner_text("#episode")
    page.click("#episode .statistics summary")
    page.wait_for_selector("#episode .statistics .trace")
    signature = plotted(page, "#episode .statistics .plot", "fitted signature")
    assert next(iter(signature.items())) == (FIRST_STEP + 1500, pytest.approx(20, abs=3))
    assert column(page, "#episode", "Share of the evidence") == ["100%"]
    assert "glrt at" in page.inner_text("#episode")


def test_a_missed_fault_and_any_other_sensor_can_be_looked_into(site, page):
    readings = site.steps(faults=FAULTS).values
    assert page.text_content("#label h3").endswith("(missed)")
    for k, name in enumerate(page.locator("#label figcaption b").all_text_contents()[:2]):
        own = readings[:, ["A1", "A2"].index(name)]
        assert_plots_readings(page, f"#label figure:nth-child({k + 1}) .plot", own, range(1940, 2160))
    page.click("#label :text('Plot other sensors')")
    page.select_option("#sensor select", "C1")
    assert_plots_readings(page, "#sensor .plot", readings[:, 4], range(1940, 2160))
    page.click("#sensor :text('Whole run')")
    means = list(plotted(page, "#sensor .plot", "reading").values())
    assert means[1:] == pytest.approx(readings[:, 4].reshape(len(means), -1).mean(axis=1)[1:], abs=1e-4)


def test_every_view_has_an_address_and_back_works(browser, report, page):
    page.click("#episodes tbody tr:nth-child(1)")
    assert title(page) == "Episode 1: A1 process shift in feed"
    click(page, page.locator("#heat .textpoint", has_text="3"))
    expect(page.locator("#episode h3")).to_contain_text("Episode 3: C2 stuck in end")
    page.click("#labels :text('episode 2')")
    assert title(page).startswith("Episode 2")
    page.go_back()
    expect(page.locator("#episode h3")).to_contain_text("Episode 3")
    page.click(".stage:has-text('feed')")
    with opened(browser, report, at=page.url.partition("#")[2]) as colleagues:
        assert (column(colleagues, "#episodes", "#"), title(colleagues)[:9]) == (["1"], "Episode 1")
    page.go_back()
    expect(page.locator("#episodes tbody tr")).to_have_count(3)


def test_an_address_that_makes_no_sense_still_gives_the_page(browser, report):
    nonsense = "episode=x&sensor=__proto__&sensorline=constructor&period=a/b&zoom=1&label=9&sort=(&words=(&record=1"
    with opened(browser, report, at=nonsense) as page:
        assert page.is_visible("#unknown")


def test_the_report_works_in_a_notebooks_frame(browser, report):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.set_content("<iframe sandbox='allow-scripts' width=1200 height=700></iframe>")
        page.locator("iframe").evaluate("(frame, text) => frame.srcdoc = text", report.read_text())
        frame = page.frame_locator("iframe")
        frame.locator("#episodes tr:has-text('stuck')").click()
        expect(frame.locator("#episode figure:has-text('C2') .main-svg").first).to_be_visible()


def test_users_text_stays_text_everywhere(report, page):
    assert SENSOR not in report.read_text()
    assert page.title().startswith("<i>plant</i>")
    assert rows(page) == ["feed", STAGE, "end"] == page.locator(".stage b").all_text_contents()
    page.click("#episodes tr:has-text('sensor bias')")
    expect(page.locator("#episode figcaption").first).to_contain_text(f"{SENSOR} {DESCRIPTION} · in {STAGE} · {UNIT}")
    assert set(column(page, "#labels", "Labelled fault")) == {DESCRIPTION}
    page.hover("#episode .nsewdrag")
    expect(page.locator("#episode .hoverlayer")).to_contain_text(UNIT)
    point_at(page, page.locator("#heat .textpoint", has_text="2"))
    tooltip = page.text_content("#heat .hovertext")
    assert SENSOR in tooltip and UNIT in tooltip
    point_at(page, page.locator("#heat .hm image"), 0.1)
    page.wait_for_selector("#heat .hovertext:has-text('the limit')")
    assert page.text_content("#heat .hovertext").startswith(STAGE)
    assert page.locator("img, a:not([href^='#'], [hidden]), sup").count() == 0


def test_the_table_sorts_and_filters_and_keeps_the_keyboards_focus(page):
    page.focus("#episodes th:has-text('Raised') a")
    for order in (["1", "2", "3"], ["3", "2", "1"]):
        page.keyboard.press("Enter")
        assert column(page, "#episodes", "#") == order
    page.press("#episodes a[aria-label='Episode 3']", "Enter")
    assert title(page).startswith("Episode 3")
    expect(page.locator("#episodes a[aria-label='Episode 3']")).to_be_focused()
    page.fill("#filter", "proc A1")
    assert (column(page, "#episodes", "#"), title(page)[:9]) == (["1"], "Episode 1")
    assert page.locator("#heat .point").count() == 1


def test_dragging_zooms_both_timelines_in_utc(page):
    page.locator("#heat").scroll_into_view_if_needed()
    box = page.locator("#heat .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 5)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 5, steps=3)
    page.mouse.up()
    page.wait_for_selector("#heat-links a")
    page.click("#statistics summary")
    page.wait_for_selector("#charts .trace")
    ends = np.array(page.evaluate("document.getElementById('charts').layout.xaxis.range"), "M8[ms]")
    assert (ends - np.datetime64("2026-01-01")).astype(int) / 1000 == pytest.approx([600, 1800], abs=10)


@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (800, "screen"), (718, "print")])
def test_nothing_runs_off_a_phone_a_laptop_or_the_paper(browser, report, width, media):
    with opened(browser, report, width=1280 if media == "print" else width) as page:
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        page.locator("details").evaluate_all("all => all.forEach((details) => details.open = true)")
        assert fits_the_screen(page)


def test_a_run_without_alarms_gives_a_good_page(browser, site):
    with opened(browser, site.backtest("quiet", site.steps()) / "report.html") as page:
        assert page.text_content("h1") == "No alarms in 50 min of data"
        assert (page.locator(".stage.quiet").count(), page.text_content(".verdict")) == (3, "No verdict without labels")
        assert page.locator("#episodes, .bad").count() == 0


def test_a_run_of_one_step_gives_a_page(browser, site):
    with opened(browser, site.backtest("short", site.steps(count=1)) / "report.html") as page:
        assert page.text_content("h1") == "No alarms in 1 s of data"


def test_one_spike_in_days_of_data_is_drawn(browser, site):
    out = site.backtest("long", site.steps(count=300_000, faults=[Fault("spike", "B2", 123_457, 1, 15)]))
    with opened(browser, out / "report.html") as page:
        heat = page.evaluate("document.getElementById('heat').data[0]")
        scores = np.array(heat["z"][1], float)
        assert scores.max() > 0
        assert abs(np.datetime64(heat["x"][scores.argmax()]) - np.datetime64("2026-01-02T10:17:37")) < np.timedelta64(
            30, "m"
        )
        assert 2 * len(scores) < page.locator("#heat .hm image").bounding_box()["width"]
        assert page.locator("#load .bars .point").count() >= 1


def test_a_plant_of_one_stage_shows_where_by_sensor(browser, tmp_path):
    site = Site(tmp_path, [{"name": "all", "sensors": [sensor for stage in STAGES for sensor in stage["sensors"]]}])
    with opened(browser, site.backtest("one", site.steps(faults=FAULTS[::2])) / "report.html") as page:
        assert rows(page) == ["all", "A1", "C2"]


def test_every_stage_of_a_long_plant_is_in_view(browser, tmp_path):
    site = Site(tmp_path, [{"name": f"stage {k}", "sensors": [f"S{k}"]} for k in range(13)])
    with opened(browser, site.backtest("long", site.steps(count=100)) / "report.html") as page:
        frame, boxes = (
            page.locator(".flow").bounding_box(),
            [box.bounding_box() for box in page.locator(".stage").all()],
        )
        corners = [(box["y"], box["x"]) for box in boxes]
        assert corners == sorted(set(corners)) and len(corners) == 13
        for start, size in ("x", "width"), ("y", "height"):
            assert max(box[start] + box[size] for box in boxes) <= frame[start] + frame[size]


def test_quiet_lines_do_not_bury_the_one_with_an_alarm(browser, site):
    lines = [site.steps(f"n{n}", 200, [Fault("spike", "A1", 100, 1, 20)] * (n == 44), seed=n) for n in range(45)]
    with opened(browser, site.backtest("quiet lines", *lines) / "report.html") as page:
        assert rows(page) == ["n44"]


def test_lines_that_ran_at_different_times_open_on_the_one_with_the_alarm(browser, site):
    early, late = site.steps("early", 300), site.steps("late", 300, [Fault("spike", "A1", 100, 1, 20)])
    out = site.backtest("apart", early, late._replace(steps=late.steps + 86_400))
    with opened(browser, out / "report.html") as page:
        assert (page.text_content("#heat-note"), rows(page)) == ("Showing late. ", ["feed", STAGE, "end"])


def test_two_hundred_lines_stay_small_and_any_one_can_be_found(browser, site, monkeypatch):
    monkeypatch.setattr(page_module, "_MOST_BYTES", 7_000_000)
    spikes = [Fault("spike", "A1", start, 1, 12) for start in (100, 250, 400)]
    lines = [site.steps(f"line-{n}", 500, spikes, seed=n) for n in range(200)]
    lines[23] = site.steps("line-23", 500, [*spikes[:2], Fault("spike", "C1", 400, 1, 99)])
    out = site.backtest("many", *lines, labels=[label(spikes[0], "feed", "line-2")])
    assert (out / "report.html").stat().st_size <= 7_000_000
    with opened(browser, out / "report.html") as page:
        assert title(page).endswith("on line-23: C1 spike in end")
        assert len(rows(page)) == 40
        page.fill("#filter", "line-2")
        assert column(page, "#episodes", "Line") == ["line-2"] * 3
        page.click("#episodes tr:has-text('labelled fault')")
        assert (rows(page), page.text_content("#heat-note")) == (["feed", STAGE, "end"], "Showing line-2. ")
        assert "no room for this episode" in page.text_content("#episode")  # false alarms keep their plots longer
        assert_plots_readings(page, "#episode .plot", lines[2].values[:, 0], range(50, 150))
        page.click("#filter-note a")
        page.select_option("#line", "line-20")
        assert column(page, "#episodes", "Line") == ["line-20"] * 3
        assert set(column(page, "#health", "Line")) == {"line-20"}
        page.select_option("#line", "")
        settled(page)
        click(page, page.locator("#heat .hm image"), 0.02)
        page.wait_for_selector("#heat .ytick:has-text('feed')")


def test_a_severity_or_a_word_is_not_found_inside_a_name(page):
    def finds(words, *terms):
        return page.evaluate("([words, terms]) => wordFilter(words, ['Line 2'])(() => terms)", [words, terms])

    assert finds("low", "GAS_FLOW", "low") and not finds("low", "GAS_FLOW", "LOW_LEVEL")
    assert finds("flo gas", "GAS_FLOW") and not finds("as", "GAS_FLOW")
    assert finds("line 2", "Line 2") and not finds("line 2", "Line 3", "stage 2")
    assert finds("well-1", "well-1") and not finds("well-1", "well-10")


def test_what_the_report_holds_does_not_grow_with_the_archive(site, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_ROW_BYTES", 5000)
    monkeypatch.setattr(contents, "_DETAIL_BYTES", 50_000)
    endless = Fault("stuck", "C2", 100, 200_000)
    _, steps, values = site.steps(
        count=200_000, faults=[endless, *(FAULTS[0]._replace(start=s) for s in range(500, 200_000, 1000))]
    )
    monitor, gatherer, sizes = (
        LineMonitor(site.model, evidence=True),
        contents.ReportContents(site.model, tmp_path / "clips"),
        [],
    )
    for start in range(0, 200_000, 10_000):
        gatherer.add("main", monitor.update(steps[start : start + 10_000], values[start : start + 10_000]), ())
        sizes.append(len(pickle.dumps({name: held for name, held in vars(gatherer).items() if name != "_file"})))
    assert max(sizes[10:]) < 1.1 * max(sizes[:10])


def test_acceptances_moves_modes_and_severity_are_shown(browser, site, tmp_path):
    with_modes_and_an_acceptance(site, tmp_path / "out")
    with opened(browser, tmp_path / "out" / "report.html") as page:
        cells = [column(page, "#episodes", name) for name in ("Severity", "Ended", "Mode")]
        assert cells == [["high"], ["accepted"], ["thin"]]
        assert page.text_content("#accepted td:nth-child(3)").startswith("A1 +")
        assert column(page, "#health", "Sensor")[:3] == [SENSOR, "A1", "A2"]
        assert column(page, "#health", "Moved")[:2] == [f"-1,250 {UNIT}", "+4"]
        assert set(column(page, "#health", "In mode")) == {STAGE}
        assert page.locator("#modes td:nth-child(-n + 2)").all_text_contents() == [STAGE, "50%", "thin", "40%"]
        assert page.locator("#strips span").evaluate_all("bars => bars.map((bar) => bar.title)") == [
            "thin: 2026-01-01 00:05:00 to 2026-01-01 00:24:59",
            f"{STAGE}: 2026-01-01 00:25:00 to 2026-01-01 00:49:59",
        ]


def test_a_trend_shows_its_forecast_and_each_update_says_what_changed(browser, site, tmp_path):
    result = LineMonitor(site.model, evidence=True).update(*site.steps(faults=FAULTS[:1])[1:])
    first = result.alarms[0]

    def at(step):
        return format_instant((FIRST_STEP + step) * 1000)

    def record(step, name, category="trend", event="updated", severity="medium", **fields):
        variable = replace(first.variables[0], **{"name": name, "fault": "drift", "onset": at(1000)} | fields)
        own = {"time": at(step), "onset": variable.onset, "variables": (variable,), "fault": variable.fault}
        return replace(first, id=name, category=category, event=event, severity=severity, **own)

    levels = {"actual": 106.0, "expected": 100.0, "shift": 6.0, "rate": 288.0}
    alarms = [
        record(500, "A1", "process", "raised", "low", onset=at(498), shift=2.0, fault="process_shift"),
        record(508, "A1", "process", severity="low", onset=at(505), shift=3.0),
        record(2000, "A2", event="raised", shift=3.0),
        record(2800, "A2", forecast=Forecast(110.0, at(4000), at(3600), at(5000)), **levels),
    ]
    report_of(site.model, tmp_path / "out", {"main": result._replace(alarms=alarms)}, LABELS[:1])
    with opened(browser, tmp_path / "out" / "report.html") as page:
        assert title(page) == "Episode 2: A2 trend in feed"  # more severe than the labelled one
        assert page.locator("#episode .levels b").all_text_contents() == [
            *("106", "100", "+6", "+288 a day"),
            "Reaches 110 in 17 min, about 2026-01-01 01:06 (2026-01-01 01:00 to 2026-01-01 01:23)",
        ]
        assert plotted(page, "#episode .plot", "forecast") == {FIRST_STEP + 2800: 106, FIRST_STEP + 4000: 110}
        assert plotted(page, "#episode .plot", "interval") == {FIRST_STEP + 3600: 110, FIRST_STEP + 5000: 110}
        assert min(plotted(page, "#episode .plot", "reading")) < FIRST_STEP + 1000
        assert [column(page, "#health", name)[0] for name in ("Sensor", "Limit in")] == ["A2", "17 min"]
        assert sorted(filter(None, column(page, "#health", "Open episode"))) == ["process", "trend"]
        page.click("#episodes tbody tr:first-child")
        expect(page.locator("#episode dd").first).to_have_text("2026-01-01 00:08:18")  # not after its alarm
        assert page.text_content("#episode .history li:last-child") == (
            "2026-01-01 00:08:28 A1 is now a drift, was process shift; A1 is now +3, was +2; "
            "A1 began at 2026-01-01 00:08:25, was 2026-01-01 00:08:18"
        )
    alarms.append(replace(alarms[-1], event="cleared", reason="normal", time=at(2900)))
    report_of(site.model, tmp_path / "ended", {"main": result._replace(alarms=alarms)}, LABELS[:1])
    with opened(browser, tmp_path / "ended" / "report.html") as page:  # its forecast no longer holds
        assert "That trend has since ended." in page.text_content("#most-severe")
        assert (
            page.text_content("#episode .levels .forecast") == "Was then expected to reach 110 about 2026-01-01 01:06"
        )
        assert page.locator("#episode .key .forecast").count() == 0


def test_faults_that_were_named_rightly_and_wrongly_are_counted(browser, site, tmp_path):
    faults = [Fault("sensor_bias", "A1", start, 100, 20) for start in (500, 1500)]
    result = LineMonitor(site.model, evidence=True).update(*site.steps(faults=faults)[1:])
    known = Resemblance(SENSOR, 0.9, "2025-03-03T00:00:00Z", "flush it")
    alarms = [replace(record, resembles=known) for record in result.alarms]
    labels = [label(own, "feed")._replace(description=text) for own, text in zip(faults, (SENSOR, "Leak"), strict=True)]
    report_of(site.model, tmp_path / "out", {"main": result._replace(alarms=alarms)}, labels)
    with opened(browser, tmp_path / "out" / "report.html") as page:
        assert page.text_content(".tile.alert") == "Named rightly1as known faults; 1 named wrongly"
        assert column(page, "#labels", "Outcome") == ["recognised", "wrong name"]
        assert column(page, "#labels", "Taken for") == [SENSOR] * 2
        assert page.text_content("#episode h3 .likeness") == f"looks like {SENSOR}"
        assert page.text_content("#episode .advice").startswith("What to do: Flush it. If it is not")


def test_four_hundred_tags_can_each_be_plotted(browser, tmp_path):
    site = Site(tmp_path, [{"name": f"s{k}", "sensors": [f"T{k}_{j}" for j in range(10)]} for k in range(40)])
    fault = Fault("sensor_bias", "T33_7", 1000, 100, 0.1)
    run = site.steps(faults=[fault])
    out = site.backtest("wide", run, labels=[label(fault, "s33")])
    assert (out / "report.html").stat().st_size < 10_000_000
    with opened(
        browser, out / "report.html", width=390, at="sensor=T33_7&period=2026-01-01T00:16Z/2026-01-01T00:19Z"
    ) as page:
        assert_plots_readings(page, "#sensor .plot", run.values[:, 337], range(960, 1140))
        page.select_option("#sensor select", "T39_9")
        page.click("#sensor :text('Whole run')")
        ends = plotted(page, "#sensor .plot", "reading").values()
        assert np.mean(list(ends)) == pytest.approx(run.values[:, -1].mean(), abs=0.05)
        assert fits_the_screen(page)


def test_a_run_that_stays_in_alarm_says_so_at_the_top(browser, site):
    out = site.backtest("latched", site.steps(faults=[Fault("sensor_bias", "A1", 300, 2700, 20)]), labels=[])
    with opened(browser, out / "report.html") as page:
        assert "90% of the time outside the labels, the longest episode for 45 min" in page.text_content(".second.bad")
        assert page.text_content(".verdict.failed") == "False alarms: over budget, for too long in alarm"
        assert "Too long in alarm: at most" in page.text_content("header")
