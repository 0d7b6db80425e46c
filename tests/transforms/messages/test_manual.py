"""The samples in docs/messages.md."""

import json
import re

import msgspec
import pytest
import yaml

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.transforms.messages.settings import Feed, FormatSetting
from support import ROOT
from support.manual import examples, run_examples
from support.messages import decode

T = 1_767_225_600_000
EXAMPLES = examples(ROOT / "docs/messages.md")
RECIPES = dict(
    re.findall(r"^\| ([^|`]+) \| `([^`]+: [^`]+)` \|$", (ROOT / "docs/messages.md").read_text(), re.MULTILINE)
)
ISO = "2026-01-01T00:00:00Z"
# What each source of the page's table sends, as (key, message).
SENT = {
    "MQTT, bare values": [("FLOW", 41.2), ("LEVEL", "Bad")],
    "United Manufacturing Hub": [
        ("FLOW", {"value": 41.2, "timestamp_ms": T}),
        ("LEVEL", {"value": None, "timestamp_ms": T}),
    ],
    "HighByte, PLC4X": [("", {"_name": "Mixer", "_timestamp": T, "FLOW": 41.2, "LEVEL": None})],
    "Ignition": [
        ("", [{"tagPath": "FLOW", "value": 41.2, "quality": "Good", "timestamp": T}]),
        ("", [{"tagPath": "LEVEL", "value": 0, "quality": "Bad_Stale", "timestamp": T}]),
    ],
    "Litmus": [
        ("", {"tagName": "FLOW", "value": 41.2, "success": True, "timestamp": T}),
        ("", {"tagName": "LEVEL", "value": 0, "success": False, "timestamp": T}),
    ],
    "AWS IoT SiteWise": [
        ("", {"propertyAlias": tag, "propertyValues": [reading | {"timestamp": {"timeInSeconds": T // 1000}}]})
        for tag, reading in [
            ("FLOW", {"value": {"doubleValue": 41.2}, "quality": "GOOD"}),
            ("LEVEL", {"value": {"integerValue": 0}, "quality": "BAD"}),
        ]
    ],
    "PI Web API": [
        ("", {"Items": [{"Name": tag, "Items": [reading | {"Timestamp": ISO}]}]})
        for tag, reading in [
            ("FLOW", {"Value": 41.2, "Good": True}),
            ("LEVEL", {"Value": {"Name": "I/O Timeout", "Value": 246, "IsSystem": True}, "Good": False}),
        ]
    ],
    "OMF": [("", [{"containerid": "Mixer", "values": [{"Time": ISO, "FLOW": 41.2, "LEVEL": None}]}])],
}


def assert_one_good_reading_and_one_bad(setting, records):
    plant = Layout("mill", 1000, (Stage("mixer", (Sensor("FLOW"), Sensor("LEVEL"))),))
    found, reasons = decode(
        plant, [Feed("mixer", "t", msgspec.convert(setting, FormatSetting))], records, [T] * len(records)
    )
    assert ([sample[1:] for sample in found], reasons) == ([(T, "FLOW", 41.2), (T, "LEVEL", BAD)], [])


@pytest.mark.parametrize(("mark", "text"), [(mark, text) for mark, _, text in EXAMPLES if mark.startswith("format: ")])
def test_each_sample_is_read_by_its_format(mark, text):
    assert_one_good_reading_and_one_bad(yaml.safe_load(mark)["format"], [text.encode()])


@pytest.mark.parametrize("source", sorted(RECIPES | SENT))
def test_each_recipe_reads_what_its_source_sends(source):
    records = [(key.encode(), json.dumps(sent).encode()) for key, sent in SENT[source]]
    assert_one_good_reading_and_one_bad(yaml.safe_load(f"{{type: json, {RECIPES[source]}}}"), records)


def test_the_capture_is_read_as_the_page_says(tmp_path):
    run_examples(ROOT / "docs/messages.md", tmp_path)


def test_the_plant_file_finds_the_tag_that_the_page_says(tmp_path):
    (tmp_path / "plant.yaml").write_text(
        next(each.text for each in EXAMPLES if each.mark == "file: plant.yaml").replace("topic: gateway", "topic: t")
    )
    plant = load_plant(str(tmp_path / "plant.yaml"))
    message = {"values": [{"id": "Mill.east.Dryer.TI-204", "v": 1, "t": T}]}
    assert decode(plant.layout, plant.feeds, [message]) == ([("east", T, "HEAT", 1)], [])
