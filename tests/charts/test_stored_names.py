"""The names inside stored files are a promise: renaming a field must not change them."""

import json
import struct

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.transforms.embedded.checkpoints import StateFolder
from support import ROOT

NEWEST = max(file.parent for file in (ROOT / "tests/stored").glob("*/plant.model"))


def keys(value, path=""):
    if isinstance(value, dict):
        return {found for key, inner in value.items() for found in {f"{path}/{key}"} | keys(inner, f"{path}/{key}")}
    return {found for inner in value for found in keys(inner, path)} if isinstance(value, list) else set()


def names(data):
    """The keys of a container's header and the names of its arrays, and those of the containers inside it."""
    found, start = set(), data.find(b"STGW")
    while start >= 0:
        (length,) = struct.unpack_from("<I", data, start + 8)
        contents = json.loads(data[start + 12 : start + 12 + length])
        found |= keys(contents["header"], contents["kind"]) | {name for name, *_ in contents["arrays"]}
        start = data.find(b"STGW", start + 12 + length)
    return found


def test_a_model_is_written_again_under_every_name_that_the_newest_sample_has():
    stored = (NEWEST / "plant.model").read_bytes()
    model = PlantModel.from_bytes(stored)
    assert names(stored) - names(PlantModel(model.layout, model.settings, model.lines).to_bytes()) == set()


def test_a_line_is_written_again_under_every_name_that_the_newest_sample_has():
    model = PlantModel.from_bytes((NEWEST / "plant.model").read_bytes())
    stored = StateFolder(NEWEST).load()[1].monitors["a"].state
    assert any(name.startswith("monitor state/") for name in names(stored))
    assert names(stored) - names(LineMonitor(model, "a", stored).state()) == set()
