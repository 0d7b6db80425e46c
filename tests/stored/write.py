"""Write a small model file and checkpoint in today's formats: `python tests/stored/write.py NAME`.

Do so under a new NAME whenever a stored format changes. A folder that has been released is never written again, since
it stands for what users hold: tests/transforms/test_stored.py opens every one.
"""

import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from stagewatch.charts import LineMonitor, PlantModel
from stagewatch.charts.known.examples import Example, KnownFaults
from stagewatch.transforms.cluster.cursor import Cursor
from stagewatch.transforms.cluster.partitions import PackedCoder
from stagewatch.transforms.cluster.turns import STATE_KIND, ClusterState, PartitionView
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.embedded.checkpoints import Checkpoint, StateFolder
from stagewatch.transforms.engine import journal
from stagewatch.transforms.engine.context import ModelChoice
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.coordinator import CoordinatorState
from stagewatch.transforms.kafka.publisher import OutgoingRecord
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.settings import Feed
from support.engine import new_engine, send
from support.streaming import LAYOUT, STAGES, model, readings, worn

SENT = {"mixer": 130, "dryer": 126}  # in the middle of a fault, with one stage ahead
PAUSE = Command(
    id="1", action="pause", plant="mill", by="ana", time="2026-01-01T00:00:00Z", until="2026-01-02T00:00:00Z"
)


def write(folder):
    values, engine = readings(290).round(3), new_engine()
    outputs = [send(engine, range(rows - 1), {"a": values}, stages=[stage]) for stage, rows in SENT.items()]
    last_alarm = [alarm for output in outputs for alarm in output.alarms if alarm.category == "process"][-1]
    commands = CommandState(1, {"commands": "id"}, [("commands", 0, 1)], [PAUSE.id], {"model": 0}, [PAUSE])
    checkpoint = Checkpoint(
        settings="",
        coordinator=CoordinatorState(commands=commands, heard=True, models=ModelChoice(model().id, model().id)),
        topics=dict.fromkeys(STAGES, "id"),
        offsets=[(stage, 0, rows) for stage, rows in SENT.items()],
        decoder=Decoder(LAYOUT, [Feed(stage, stage) for stage in STAGES]).state(),
        outbox=[OutgoingRecord("alarms", b"a", last_alarm.to_json())],
    )
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, StateFolder(scratch) as state:
        state.save(checkpoint, engine.snapshot())
        for stage, rows in SENT.items():
            send(engine, [rows - 1], {"a": values}, stages=[stage])
        with mock.patch.object(journal, "FEW_LINES", 0):  # as for a large fleet: a step since the line's state
            state.save(checkpoint, snapshot := engine.snapshot())
        assert snapshot.entry.depth == 1
        for file in Path(scratch).glob("checkpoint-*"):
            shutil.copy(file, folder)
    partitions, cursor = (
        {("mixer", 1): PartitionView(0, 130, own=True)},
        Cursor(sent={"group": 1}, groups=1, announced=1),
    )
    cluster = ClusterState(job="job", commands=commands, partitions=partitions, keys={"group"}, cursor=cursor)
    (folder / "plant.model").write_bytes(model().to_bytes())
    (folder / "engine-state").write_bytes(engine.to_bytes())
    (folder / "overseer-state").write_bytes(PackedCoder(STATE_KIND, ClusterState).encode(cluster))
    np.savetxt(folder / "readings.csv", values, fmt="%.3f", delimiter=",")
    write_wear(folder, last_alarm)


def write_wear(folder, alarm):
    """A model that knows a fault, and a line's state with a trend open."""
    example = Example("a", alarm.onset, "Feeder jammed", "clear the chute", (alarm.signature,))
    knowing = PlantModel(LAYOUT, model().settings, model().lines, KnownFaults((example,)), "Europe/Oslo")
    monitor = LineMonitor(knowing)
    monitor.update(np.arange(3000), worn(3000))
    (folder / "knowing.model").write_bytes(knowing.to_bytes())
    (folder / "worn-line").write_bytes(monitor.state())


if __name__ == "__main__":
    write(Path(__file__).with_name(sys.argv[1]))
