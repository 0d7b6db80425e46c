"""`note`, `episodes` and `faults` on the real broker."""

import json
import shutil

from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.labels import read_labels
from support.streaming import FIRST, LAYOUT, Site

FAULTS = [Fault("process_shift", "flow", start, 60, 8.0) for start in (100, 300, 700)]
VALUES = simulate(LAYOUT, 900, [*FAULTS, Fault("sensor_bias", "heat", 500, 400, 12.0)], seed=2)
NAME = "=Valve, <b>stuck</b>"


def test_what_operators_say_outlasts_the_topics_and_the_jobs_state(broker, tmp_path):
    def episodes(*options):
        return [json.loads(line) for line in site.command("episodes", "--json", *options).stdout.splitlines()]

    def known():
        return [fault["name"] for fault in site.published().get("known", ())]

    with Site(broker, tmp_path) as site:
        job = site.start()
        site.send(VALUES, range(250))
        site.settle()
        (first,) = episodes()
        site.command("note", first["id"], "found it shut", "--by=ana", "--name", NAME, "--advice=open V-1")
        job.wait_for(lambda: known() == [NAME])
        site.send(VALUES, range(250, 600))
        site.settle()
        biased, again, named = episodes()
        assert again["diagnosis"]["resembles"]["name"] == NAME and biased["cleared"] is None
        assert [(act["by"], act["text"]) for act in named["acts"]] == [("ana", "found it shut")]
        assert [each["id"] for each in episodes("--sensor=heat", "--verdict=none")] == [biased["id"]]
        assert episodes("--since=12h") == [biased] and len(episodes("--until", first["cleared"])) == 1

        site.command("note", again["id"], "--verdict=false-alarm")
        site.command("episodes", "--labels=labels.csv")
        (label,) = read_labels(tmp_path / "labels.csv", load_plant(tmp_path / "plant.yaml"))
        assert (label.line, label.description, label.advice) == ("a", NAME, "open V-1")
        assert abs(label.start_ms // 1000 - FIRST - 100) <= 2 and 160 <= label.end_ms // 1000 - FIRST <= 190
        assert "\"'=Valve" in (tmp_path / "labels.csv").read_text()

        site.command("episodes", "--report=shift.html")
        assert "found it shut" in (tmp_path / "shift.html").read_text()

        site.command("faults", "--rename", NAME, "V-1 shut", "--wait")
        job.wait_for(lambda: known() == ["V-1 shut"])
        job.kill()

    shutil.rmtree(site.state)
    with Site(broker, tmp_path) as site:  # with new topics
        job = site.start()
        site.send(VALUES, range(600, 650))
        job.wait_for(lambda: (site.published().get("lines", {}).get("a") or [0])[0])
        kept = {each["id"]: each for each in episodes()}
        assert (kept[first["id"]]["name"], kept[biased["id"]]["reason"]) == ("V-1 shut", "stopped")
        job.wait_for(lambda: known() == ["V-1 shut"])
        site.command("faults", "--forget", "v-1 shut")
        job.wait_for(lambda: known() == [])
        assert "found it shut" in site.command("note", first["id"]).stdout
        assert "no episode nonesuch" in site.command("note", "nonesuch", "--ack", status=2).stderr
