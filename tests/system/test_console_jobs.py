"""`stagewatch console` in a real browser, on a real broker, with a real job."""

import re
import time

from playwright.sync_api import expect

from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.transforms.core.clock import wall_clock
from support.broker import Broker, free_port
from support.browser import column, opened
from support.console import LOGIN, TOKEN, act, assert_plots, behind_nginx, console_of, done
from support.operating import alarm, publish_state
from support.streaming import LAYOUT, STAGES, STILL_OPEN, Site, messages

VALUES = simulate(LAYOUT, 800, [Fault("sensor_bias", "flow", 100, 700, 12)], seed=3)


def test_an_operators_day_behind_a_proxy_with_a_login(broker, browser, tmp_path):
    first, port = wall_clock() // 1000 - 1000, free_port()

    def run(start, end):
        for stage, sent in site.stamped(VALUES[start:end], first + start).items():
            broker.send(site.topics[stage], sent, b"a")
        site.settle()

    with Site(broker, tmp_path) as site, behind_nginx(tmp_path, f"http://127.0.0.1:{port}/") as url:
        job = site.start()
        run(0, 200)
        with (
            console_of(site, port) as (console, _),
            opened(browser, url, at=f"token={TOKEN}", expected="status of 502", http_credentials=LOGIN) as page,
        ):
            assert_plots(page, "#episode", VALUES[:, 0], range(40, 200 - STILL_OPEN), first)
            done(page, act(page, "#episode :text('Accept…')", note="recalibrated"))
            accepted = page.url
            run(200, 400)
            expect(page.locator("h1")).to_have_text("No open episode")
            done(page, act(page, "#episode :text('Undo…')"))
            run(400, 600)
            expect(page.locator("#open tbody tr").first).to_contain_text("flow")
            done(page, act(page, "#pause", sensor="every sensor", duration="1h"))
            run(600, 800)
            expect(page.locator("h1")).to_have_text("Nothing is being watched")
            job.stop()
            expect(page.locator("#warnings")).to_contain_text("The job was stopped")
            console.stop()
            expect(page.locator("#warnings")).to_contain_text("The console's server does not answer")

            broker.forget_topics()
            with broker.admin() as admin:
                admin.delete_topics([site.topics["plots"]])  # as when its records have expired
            with console_of(site, port):
                page.goto("about:blank")
                page.goto(accepted)
                assert_plots(page, "#episode", VALUES[:, 0], range(40, 190), first)
                time.sleep(3)  # for the console to ask after the topic, which must not bring it back
                with broker.admin() as admin:
                    assert site.topics["plots"] not in admin.list_topics()
        told = [(record["event"], record["reason"]) for record in site.alarms() if record["event"] != "updated"]
        assert told == [("raised", None), ("cleared", "accepted"), ("raised", None), ("cleared", "paused")]


def test_the_page_says_in_plain_words_that_the_feeds_and_then_the_broker_have_gone(browser, tmp_path):
    (tmp_path / "kafka").mkdir()
    with Broker(tmp_path / "kafka") as broker, Site(broker, tmp_path, alignment={"max_silence": "3s"}) as site:
        site.send(VALUES, range(200))
        job = site.start()
        with console_of(site) as (_, url), opened(browser, url, at=f"token={TOKEN}", expected="503") as page:
            expect(page.locator("#warnings")).to_contain_text("Check the feeds")
            lasted = page.locator("#open tr:has-text('silent') [data-name='Open for']").first
            expect(lasted).not_to_have_text(lasted.text_content())
            job.kill()
            broker.stop()
            expect(page.locator("#warnings")).to_contain_text("The console cannot reach Kafka")
            act(page, "#pause", sensor="flow", duration="1h")
            expect(page.locator("#ask-error")).to_contain_text("Kafka has not confirmed it")
            assert "Error" not in page.inner_text("body")
            page.click("#ask-cancel")
            broker.start()
            broker.forget_topics()
            publish_state(site, alarm("later"))
            expect(page.locator("h1")).to_have_text("1 open episode")


def test_a_fault_that_was_named_is_recognised_after_the_job_and_the_console_are_killed(broker, browser, tmp_path):
    faults = [Fault("process_shift", "flow", 100, 150, 8), Fault("process_shift", "flow", 900, 150, 12)]
    values, name = simulate(LAYOUT, 1000, faults, seed=4), "Strainer <b>plugged</b>"
    with Site(broker, tmp_path) as site:
        site.send(values, range(200))
        job = site.start()
        with console_of(site) as (console, url), opened(browser, url, at=f"token={TOKEN}", expected="net::") as page:
            expect(page.locator("#episode h3")).to_contain_text("flow")
            assert page.locator(".likeness").count() == 0
            done(page, act(page, "#episode :text('Verdict…')", verdict="real fault", name=name, advice="clean S-101"))
            first = page.url.partition("#")[2]
            site.send(values, range(200, 400))
            page.click("nav :text('History')")
            expect(page.locator("#receipts tbody tr").first).to_contain_text(re.compile(f"Learn {name}.*applied"))
            console.process.kill()
            job.kill()
        site.send(values, range(400, 1000))
        site.start()
        with console_of(site) as (_, url), opened(browser, url) as page:
            expect(page.locator("#episode h3 .likeness")).to_have_text(f"looks like {name}")
            expect(page.locator("#episode .advice")).to_contain_text("What to do: Clean S-101.")
            assert_plots(page, "#episode", values[:, 0], range(880, 1000 - STILL_OPEN))
            page.goto(f"{url}#view=history&{first}")
            expect(page.locator("#episode .acts")).to_contain_text(f"shift B gave the verdict real fault: {name}")
        site.command("episodes", "--report", "shift.html")
        with opened(browser, tmp_path / "shift.html") as page:
            assert f"looks like {name}" in column(page, "#open", "What")[0]
            assert f"real fault: {name}" in column(page, "#cleared", "Status")


def test_a_quiet_line_among_two_hundred_is_plotted_when_someone_looks_at_it(broker, browser, tmp_path):
    quiet = simulate(LAYOUT, 140, seed=5)
    with Site(broker, tmp_path) as site:
        for stage in STAGES:
            own = {f"well-{n}": quiet if n % 5 else VALUES for n in range(200)}
            sent = [each for line, values in own.items() for each in messages(values, stage, range(70, 110), line)]
            broker.send(site.topics[stage], sorted(sent, key=lambda message: message["time"]))
        job = site.start()
        with console_of(site) as (_, url), opened(browser, url) as page:
            expect(page.locator("h1")).to_contain_text("on 40 lines")
            assert "well-177" not in site.published()["plotted"]
            page.goto(f"{url}#view=sensors&sensor=heat&sensorline=well-177")
            job.wait_for(lambda: "well-177" in site.published()["plotted"])
            site.send(quiet, range(110, 140), "well-177")
            assert_plots(page, "#sensor", quiet[:, 2], range(110, 140 - STILL_OPEN))
