"""Every release must open the model files and checkpoints of every earlier one."""

import json

import numpy as np
import pytest

from stagewatch.charts import LineMonitor, PlantModel
from stagewatch.transforms.cluster.partitions import PackedCoder
from stagewatch.transforms.cluster.turns import STATE_KIND, ClusterState
from stagewatch.transforms.embedded.checkpoints import StateFolder
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.migration import read_old_key
from stagewatch.transforms.engine.snapshot import read_engine
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.settings import Feed
from support import ROOT
from support.engine import NOW, context, send, state_of
from support.streaming import STAGES, expected, worn

FOLDERS = sorted(file.parent for file in (ROOT / "tests/stored").glob("*/plant.model"))


def test_there_are_stored_files():
    assert FOLDERS


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_finds_the_fault_and_a_stored_checkpoint_sees_it_out(folder):
    model = PlantModel.from_bytes((folder / "plant.model").read_bytes())
    values = np.loadtxt(folder / "readings.csv", delimiter=",")
    raised = expected(values, fitted=model)[0]
    assert (raised["event"], raised["variables"][0]["name"]) == ("raised", "level")

    checkpoint, stored = StateFolder(folder).load()
    Decoder(model.layout, [Feed(stage, stage) for stage in STAGES], checkpoint.decoder)
    stored.header.pauses = []
    engine, output = Engine.restore(context(model), stored, NOW)
    episode = json.loads(checkpoint.outbox[0].value)["id"]
    assert (output.alarms, [each.record.id for each in state_of(engine).episodes]) == ([], [episode])
    rest = [send(engine, range(at, len(values)), {"a": values}, stages=[stage]) for stage, _, at in checkpoint.offsets]
    last = [alarm for each in rest for alarm in each.alarms if alarm.category == "process"][-1]
    assert (last.event, last.id, [reject for each in rest for reject in each.rejects]) == ("cleared", episode, [])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_model_reports_wear(folder):
    model = PlantModel.from_bytes((folder / "plant.model").read_bytes())
    values = worn(4000)
    values[:, 3] += np.linspace(0, 3 * values[:, 3].std(), 4000)
    *_, last = (each for each in LineMonitor(model).update(np.arange(4000), values).alarms if each.category == "trend")
    assert (last.event != "cleared", last.variables[0].name) == (True, "moisture")


@pytest.mark.parametrize("folder", [each for each in FOLDERS if each.name >= "0.3.0"], ids=lambda folder: folder.name)
def test_stored_known_faults_and_a_stored_trend_open(folder):
    model = PlantModel.from_bytes((folder / "knowing.model").read_bytes())
    assert (list(model.known.by_name()), model.timezone) == (["Feeder jammed"], "Europe/Oslo")
    monitor, mended = LineMonitor(model, state=(folder / "worn-line").read_bytes()), worn(300)
    trend = [each for each in monitor.update(3000 + np.arange(300), mended).alarms if each.category == "trend"]
    assert (trend[-1].reason, "raised" in [each.event for each in trend]) == ("normal", False)


@pytest.mark.parametrize("folder", [each for each in FOLDERS if each.name != "0.1.0"], ids=lambda folder: folder.name)
def test_a_clusters_stored_state_opens_with_its_open_episode_and_its_commands(folder):
    (file,) = (file for file in folder.glob("*-state") if file.name != "overseer-state")
    stored = (read_old_key if file.name == "fleet-state" else read_engine)("group", file.read_bytes())
    engine, output = Engine.restore(context(PlantModel.from_bytes((folder / "plant.model").read_bytes())), stored, NOW)
    assert (output.alarms, [each.record.line for each in state_of(engine).episodes]) == ([], ["a"])
    cluster = PackedCoder(STATE_KIND, ClusterState).decode((folder / "overseer-state").read_bytes())
    assert (cluster.partitions["mixer", 1].own, cluster.cursor.sent) == (True, {"group": 1})
    for commands in (cluster.commands, StateFolder(folder).load()[0].coordinator.commands):
        assert (commands.offsets, commands.done, commands.pauses[0].by) == ([("commands", 0, 1)], ["1"], "ana")
