"""A small plant with faults, its messages and alarms, and `stagewatch run` as a process."""

import functools
import json
import signal
import subprocess
import urllib.error
import urllib.request

import jsonschema
import numpy as np
import yaml
from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.layout import DEFAULT_LINE, FitSettings, Layout, Sensor, Stage
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.fit import fit
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.core.records import ReadingBlock, ReadingTable
from support import COMMAND, ROOT, stagewatch
from support.broker import free_port, unique, wait_for

FIRST = 1_700_000_000  # the step of row 0
STAGES = {"mixer": ("flow", "level"), "dryer": ("heat", "moisture")}
LAYOUT = Layout(
    "mill",
    1000,
    (
        Stage("mixer", (Sensor("flow"), Sensor("level"))),
        Stage("dryer", (Sensor("heat"), Sensor("moisture")), ("mixer",)),
    ),
)
STILL_OPEN = 2  # the last steps sent, which wait for late readings
ALARM_SCHEMA = jsonschema.Draft202012Validator(json.loads((ROOT / "docs/alarm.schema.json").read_text()))


@functools.cache
def model(seed=0, layout=LAYOUT, lines=(DEFAULT_LINE,)):
    history = [Steps(line, np.arange(3000), simulate(layout, 3000, seed=seed)) for line in lines]
    return fit(layout, history, FitSettings())


def large_model():
    """Over 2 MB, with a model for each line."""
    (fitted,), count = model().lines.values(), 2_500_000 // len(model().to_bytes())
    return PlantModel(LAYOUT, model().settings, {f"line{number}": fitted for number in range(2 * count)})


def readings(steps, seed=1):
    """A fault runs from row 100 to row 140 of every 200."""
    names = [sensor.name for sensor in LAYOUT.sensors]
    starts = range(100, steps - 40, 200)
    faults = [Fault("process_shift", names[(i + seed) % 4], start, 40, 5.0) for i, start in enumerate(starts)]
    return simulate(LAYOUT, steps, faults, seed=seed)


def worn(steps):
    """The moisture creeps up too slowly for a process episode, by three deviations in 3,000 steps, and stays there."""
    values = simulate(LAYOUT, steps, seed=3)
    values[:, 3] += np.minimum(np.arange(steps) / 1000, 3) * values[:, 3].std()
    return values


def silent_stages(records):
    return {stage["name"] for record in records if record["fault"] == "silent" for stage in record["stages"]}


def expected(values, line="a", fitted=None, category="process"):
    """The alarms of the monitor alone on the whole array, as JSON would give them."""
    alarms = LineMonitor(fitted or model(), line).update(FIRST + np.arange(len(values)), values).alarms
    return [json.loads(alarm.to_json()) for alarm in alarms if category in (None, alarm.category)]


def columns(stage):
    start = 2 * list(STAGES).index(stage)
    return slice(start, start + 2)


def messages(values, stage, rows, line="a"):
    return [
        {
            "time": format_instant((FIRST + row) * 1000),
            "line": line,
            "values": dict(zip(STAGES[stage], values[row, columns(stage)].tolist(), strict=True)),
        }
        for row in rows
    ]


def block(values, stage, rows, line="a"):
    rows = np.array(rows)
    return ReadingBlock(line, stage, stage, 0, rows, (FIRST + rows) * 1000, values[rows, columns(stage)])


def table(*blocks):
    """Blocks of one stage and partition, as one table."""
    lines = [each.line for each in blocks for _ in each.times]
    return ReadingTable(lines, *blocks[0][1:4], *map(np.concatenate, list(zip(*blocks, strict=True))[4:]))


def without_repeats(records):
    """A record may come again, but only unchanged."""
    first = {}
    for record in records:
        assert first.setdefault((record["id"], record["event"], record["time"]), record) == record
    return list(first.values())


class Site:
    """A plant file, a model and topics of their own, on a shared broker. Leaving the `with` block ends its jobs."""

    def __init__(self, broker, folder, partitions=1, create=True, **settings):
        self.broker, self.folder, self.state, self._jobs = broker, folder, folder / "state", []
        prefix = unique("mill")
        self.topics = {
            name: f"{prefix}.{name}" for name in (*STAGES, "alarms", "rejects", "scores", "commands", "status", "plots")
        }
        self.group = prefix
        if create:
            broker.create(*(self.topics[stage] for stage in STAGES), partitions=partitions)
            broker.create(*(self.topics[name] for name in ("alarms", "rejects", "commands", "status", "plots")))
        self.configure(**settings)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for job in self._jobs:
            job.kill()

    def configure(self, kafka=(), alignment=(), fitted=None, stages=None):
        stages = stages or [{"name": name, "sensors": list(sensors)} for name, sensors in STAGES.items()]
        own = {
            "bootstrap_servers": self.broker.address,
            "alarms_topic": self.topics["alarms"],
            "rejects_topic": self.topics["rejects"],
            "commands_topic": self.topics["commands"],
            "status_topic": self.topics["status"],
            "plots_topic": self.topics["plots"],
            "group": self.group,
            "checkpoint_every": "300ms",
        }
        plant = {
            "plant": "mill",
            "period": "1s",
            "stages": [{"topic": self.topics[stage["name"]]} | stage for stage in stages],
            "alignment": {"max_silence": "10min"} | dict(alignment),
            "kafka": own | dict(kafka),
        }
        (self.folder / "plant.yaml").write_text(yaml.safe_dump(plant))
        (self.folder / "plant.model").write_bytes((fitted or model()).to_bytes())

    def start(self, *options, **popen):
        self._jobs.append(Job(self.folder, self.folder / f"log-{len(self._jobs)}", options, popen))
        return self._jobs[-1]

    def send(self, values, rows, line="a", stages=STAGES, partition=0):
        for stage in stages:
            self.broker.send(self.topics[stage], messages(values, stage, rows, line), line.encode(), partition)

    def stamped(self, values, first):
        """Each stage's messages, with these values at the seconds from `first` on."""
        rows = range(len(values))
        return {
            stage: [sent | {"time": first + row} for row, sent in enumerate(messages(values, stage, rows))]
            for stage in STAGES
        }

    def alarms(self, category="process"):
        sent = self.broker.read(self.topics["alarms"])
        records = [json.loads(message.value) for message in sent]
        for message, record in zip(sent, records, strict=True):
            ALARM_SCHEMA.validate(record)
            assert message.key.decode() == record["line"]
        return [record for record in without_repeats(records) if record["category"] == category]

    def rejects(self):
        return self.broker.records(self.topics["rejects"])

    def status(self, kind):
        return [record for record in self.broker.records(self.topics["status"]) if record["kind"] == kind]

    def published(self):
        """The job's latest state, or an empty dict."""
        return ([{}, *self.status("state")])[-1]

    def open_ids(self):
        return [json.loads(line)["id"] for line in self.command("alarms", "--json").stdout.splitlines()]

    def command(self, name, *arguments, **options):
        return stagewatch(name, "plant.yaml", *arguments, cwd=self.folder, **options)

    def lag(self):
        """Messages after the consumer group's offsets, as the usual tools work it out."""
        with self.broker.admin() as admin:
            topics = admin.describe_topics([self.topics[stage] for stage in STAGES])
            partitions = [TopicPartition(t["name"], p["partition_index"]) for t in topics for p in t["partitions"]]
            ends = admin.list_partition_offsets(dict.fromkeys(partitions, -1), "read_committed")
            done = admin.list_group_offsets({self.group: None})[self.group]
        return sum(end.offset - (done[key].offset if key in done else 0) for key, end in ends.items())

    def settle(self):
        """Wait until the running job has checkpointed all that was sent."""
        job = self._jobs[-1]
        job.wait_for(lambda: self._lag_if_known() == 0)

    def _lag_if_known(self):
        try:
            return self.lag()
        except Exception as error:
            if not getattr(error, "retriable", False):
                raise
            return None


class Job:
    def __init__(self, folder, log, options, popen):
        self._log, self.port = log, free_port()
        command = [COMMAND, "run", "plant.yaml", "--model", "plant.model", "--state", "state", *options]
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [*command, "--metrics", str(self.port)], cwd=folder, stdout=file, stderr=file, **popen
            )

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, condition):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_for(holds, 100, lambda: f"a job that logged:\n{self.log}")

    def says(self, text):
        self.wait_for(lambda: text in self.log)

    def get(self, path):
        try:
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except urllib.error.URLError:
            return None, ""

    def metric(self, name, **labels):
        """The sum of the samples with these labels."""
        samples = (
            each for family in text_string_to_metric_families(self.get("/metrics")[1]) for each in family.samples
        )
        return sum(s.value for s in samples if s.name == f"stagewatch_{name}" and labels.items() <= s.labels.items())

    def ends(self, status):
        assert self.process.wait(150) == status, self.log
        assert "Traceback" not in self.log

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        self.ends(0)

    def kill(self):
        self.process.kill()
        self.process.wait()
