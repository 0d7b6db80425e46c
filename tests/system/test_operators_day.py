"""The scheduled refit and Prometheus, each against a real job on the real broker."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.models.simulation import simulate
from stagewatch.pipeline.jobs.simulate.archive import write_archive
from stagewatch.transforms.archives.settings import ArchiveSettings
from support import COMMAND, ROOT, require
from support.broker import free_port
from support.operating import Process, receiver, request, started
from support.streaming import FIRST, LAYOUT, Site, readings


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as site:
        yield site


def test_a_scheduled_refit_promotes_only_a_model_that_is_as_good(site):
    def refit(history):
        for name, first, values in ("history", 0, history), ("trial", 10_000, simulate(LAYOUT, 2000, seed=8)):
            steps = Steps("main", FIRST + first + np.arange(len(values)), values)
            write_archive(site.folder / f"{name}.parquet", LAYOUT, ArchiveSettings(), [steps])
        command = [ROOT / "deploy" / "refit", "plant.yaml", "plant.model", "history.parquet", "trial.parquet"]
        path = f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"
        return subprocess.run(command, cwd=site.folder, env=os.environ | {"PATH": path}, capture_output=True, text=True)

    def on_disk(name="plant.model"):
        return PlantModel.from_bytes((site.folder / name).read_bytes()).id

    job, old, history = site.start(), on_disk(), simulate(LAYOUT, 4000, seed=7)
    site.send(readings(50), range(50))
    site.settle()
    assert refit(100 + 8 * (history - 100)).returncode == 1
    assert on_disk() == old and not site.broker.records(site.topics["commands"])
    done = refit(history)
    assert done.returncode == 0, done.stdout + done.stderr
    assert on_disk("plant.model.previous") == old != on_disk()
    job.wait_for(lambda: [beat for beat in site.status("heartbeat") if beat["model"] == on_disk()])


def test_prometheus_scrapes_every_metric_that_the_rules_use(site):
    require(program := shutil.which("prometheus"), "prometheus is not installed")
    shipped, job, port, notify_port = ROOT / "deploy" / "prometheus", site.start(), free_port(), free_port()
    wanted = set(re.findall(r"stagewatch_\w+", (shipped / "rules.yml").read_text()))
    settings = yaml.safe_load((shipped / "prometheus.yml").read_text())
    for scrape, own in zip(settings["scrape_configs"], (job.port, notify_port), strict=True):
        scrape.update(scrape_interval="1s", static_configs=[{"targets": [f"127.0.0.1:{own}"]}])
    (site.folder / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": settings["scrape_configs"]}))
    site.send(readings(50), range(50))

    def scraped():
        status, text = request(f"http://127.0.0.1:{port}/api/v1/label/__name__/values")
        return set(json.loads(text)["data"]) if status == 200 else set()

    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{port}"]
    with receiver() as webhook:
        notify = ["notify", "plant.yaml", "--webhook", webhook.url, "--state", "notified", "--metrics", notify_port]
        with started(site.folder, *notify), Process(site.folder, [program, *options]) as prometheus:
            prometheus.wait_for(lambda: wanted <= scraped())
