import json
import subprocess
import sys

import jsonschema
import pytest
import yaml

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import ChartChoice, Exclusion, FitSettings, Layout, RunningWhen, Sensor, Stage
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.schema import plant_schema
from stagewatch.transforms.messages.settings import Feed, Format
from support import ROOT, stagewatch
from support.manual import examples

SMALL = """\
plant: p
period: 10s
stages:
  - name: a
    sensors: [A1, A2]
  - name: b
    sensors: [B1]
"""
FULL = """\
plant: lng
period: 2s
false_alarm_every: 7d
stages:
  - name: feed
    topic: lng.feed
    format: {type: kepware, tag_pattern: "Plant.{sensor}"}
    on_change: true
    sensors: [0101, ON, {name: 1e3, unit: °C, description: Top, on_change: false}]
  - {name: side, after: [], sensors: null}
  - name: mix
    after: [feed, side]
    delay: 41s
    sensors: [M]
    charts: [{type: cmewma, smoothing: 0.05}]
inputs: {topic: weather, sensors: [AMBIENT]}
running_when: {sensor: FLOW, above: 5, settle: 1min}
model:
  lags: 2
  diagnosis: step_down
  exclude: [{start: 2026-01-05 08:00, end: 2026-01-06, line: 7}]
charts: [glrt]
alignment: {allowed_lateness: 5s}
archive: {timezone: Europe/Berlin}
kafka: {bootstrap_servers: "${NOT_SET}", tls: {}}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "plant.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_plant(tmp_path / "plant.yaml")

    return load


def test_defaults(load):
    plant = load(SMALL + "archive:\n")
    stages = Stage("a", (Sensor("A1"), Sensor("A2"))), Stage("b", (Sensor("B1"),), ("a",))
    assert (plant.layout, plant.fit_settings, plant.feeds) == (Layout("p", 10_000, stages), FitSettings(), ())


def test_every_key_reaches_its_setting_and_names_stay_as_typed(load):
    plant = load(FULL)
    feed = Sensor("0101", on_change=True), Sensor("ON", on_change=True), Sensor("1e3", "°C", "Top")
    stages = Stage("feed", feed), Stage("side", (Sensor("null"),)), Stage("mix", (Sensor("M"),), ("feed", "side"), 21)
    assert plant.layout == Layout("lng", 2000, stages, (Sensor("AMBIENT"),), RunningWhen("FLOW", 5, None, 30))
    charts = ChartChoice("glrt"), ChartChoice("cmewma", {"smoothing": 0.05}, "mix")
    excluded = Exclusion(parse_instant("2026-01-05T07:00Z"), parse_instant("2026-01-06T22:59:59.999Z"), "7")
    assert plant.fit_settings == FitSettings(7 * 86_400_000, 2, charts, "step_down", (excluded,))
    assert plant.feeds == (Feed("feed", "lng.feed", Format("kepware", "Plant.{sensor}")), Feed(None, "weather"))
    assert (plant.alignment.allowed_lateness, plant.kafka.bootstrap_servers) == (5000, "${NOT_SET}")
    assert plant.kafka.tls is not None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_encodings_and_line_ends(load, encoding, end):
    text = SMALL.replace("A1", "Kühler €").replace("\n", end)
    assert load(text.encode(encoding)).layout.sensors[0].name == "Kühler €"


@pytest.mark.parametrize(
    ("name", "encoding"), [("Температура верха колонны", "cp1251"), ("温度計", "gbk"), ("床層温度、圧力", "cp932")]
)
def test_another_code_page_is_refused(load, name, encoding):
    with pytest.raises(InputError, match="save it as UTF-8"):
        load(SMALL.replace("A1", name).encode(encoding))


def test_no_break_spaces_are_spaces(load):
    assert load(SMALL.replace(" ", "\xa0")).layout == load(SMALL).layout


def test_aliases_and_merges(load):
    plant = load(SMALL.replace("[A1, A2]", "[&t {name: A1, unit: K}, {<<: *t, name: A2}]"))
    assert plant.layout.sensors[1] == Sensor("A2", "K")


LAUGHS = "x0: &x0 [a, a, a, a, a, a, a, a, a, a]\n" + "".join(
    f"x{n}: &x{n} [{', '.join([f'*x{n - 1}'] * 10)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (SMALL.replace("sensors: [B1]", "sensor: [B1]"), 7, "unknown key 'sensor'.*did you mean 'sensors'"),
        (SMALL + "kafka:\n  alarm_topic: x\n", 9, "did you mean 'alarms_topic'"),
        (SMALL.replace("period: 10s\n", ""), 1, "lacks the key period"),
        (SMALL.replace("10s", "10"), 2, "not a duration"),
        (SMALL.replace("10s", "0s"), 2, "from 1ms"),
        (SMALL.replace(" 10s", ""), 2, "period has no value"),
        (SMALL + "period: 1s\n", 8, "already given on line 2"),
        (SMALL + "false_alarm_every: 10s\n", 8, "must be from 20s"),
        (SMALL + "    after:\n      - a\n      - aa\n", 10, "unknown stage 'aa'.*did you mean 'a'"),
        (SMALL.replace("name: a\n", "name: a\n    after: b\n"), 5, "cycle: 'a' -> 'b' -> 'a'"),
        (SMALL + "    delay: 300d\n", 8, "100,000 periods"),
        (SMALL + "    topic: a/b\n", 8, "no Kafka topic"),
        (SMALL + "    topic: t\nkafka: {alarms_topic: t}\n", 8, "its own output"),
        (SMALL + "    format: kepwar\n", 8, "kepware"),
        (SMALL + "    format: {type: json}\n", 8, "time_field"),
        (SMALL.replace("name: b", "name: a"), 6, "two stages"),
        (SMALL.replace("B1", "A2"), 7, "'A2' is already listed in stage 'a'"),
        (SMALL + "inputs: [B1]\n", 8, "already listed"),
        (SMALL.replace("[B1]", "[]"), 7, "empty list"),
        (SMALL.replace("[B1]", "[[B1]]"), 7, "not a list"),
        (SMALL.replace("B1", ", ".join(f"s{n}" for n in range(5000))), 7, "5,000 sensors"),
        (SMALL + "running_when: {sensor: A1}\n", 8, "above, below or both"),
        (SMALL + "running_when: {sensor: A1, above: nan}\n", 8, "takes a number"),
        (SMALL + "model: {lags: 0}\n", 8, "whole number from 1 up to 50 or auto"),
        (SMALL + "model:\n  exclude:\n    - start: 2026-01-02\n      end: soon\n", 11, "'soon' is not a time"),
        (SMALL + "model: {exclude: {start: 2026-01-02, end: 2026-01-01}}\n", 8, "ends before"),
        (SMALL + "archive:\n  sheet: a\n  timezone: Berlin\n", 10, "unknown timezone"),
        (SMALL + "archive:\n  encoding: hex\n", 9, "unknown encoding"),
        (SMALL + "archive:\n  time_format: dd/MM/yyyy\n", 9, "neither a pattern"),
        (SMALL + "archive:\n  sheet: a\n  time_format: '%Y %Q'\n", 10, "knows no %Q"),
        (SMALL + "archive:\n  time_format: %d.%m.%Y\n", 9, "quote text that starts with %"),
        (SMALL + "archive: {tag_column: t}\n", 8, "go together"),
        (SMALL + "charts:\n  - cmewma\n  - type: glr\n", 10, "glrt"),
        (SMALL + "charts:\n  - type: cmewma\n    smoothing: 7\n", 10, "smoothing"),
        (SMALL + "charts: []\n", 8, "empty list"),
        (SMALL.replace("    sensors: [B1]", "\tsensors: [B1]"), 7, "tabs"),
        (SMALL.replace("[A1, A2]", "[A1, A2"), 6, "from line 5"),
        (SMALL + "---\nplant: q\n", 9, "second YAML document"),
        (SMALL + "x: !!python/object/apply:os.getcwd []\n", 8, "tags are not supported"),
        (SMALL + "x: &x [*x]\n", 8, "alias"),
        (SMALL + "x: " + "[" * 21 + "]" * 21, 8, "deeper than 20"),
        (SMALL + "x: " + "[" * 100_000, 8, "deeper than 20|nesting"),
        (LAUGHS, 6, "200,000 values"),
        ("time,a\n1,2\n", 1, "takes keys such as plant"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_an_error_names_the_line_and_the_cause(load, text, line, cause):
    with pytest.raises(InputError, match=rf"plant\.yaml, line {line}: .*({cause})"):
        load(text)


@pytest.mark.parametrize(
    ("content", "cause"), [("# nothing\n", "empty"), ("#" * (5 << 20), "4 MB")], ids=["empty", "huge"]
)
def test_empty_and_huge_files(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


@pytest.mark.parametrize(
    "kafka",
    [
        "{sasl: {password: hunter2}}",
        "{sasl: {password:hunter2}}",
        "{sasl: hunter2}",
        "{sasl: {username: a,hunter2}}",
        '{sasl: "hunter2}',
    ],
)
def test_a_misplaced_password_is_not_repeated(load, kafka):
    with pytest.raises(InputError) as caught:
        load(f"{SMALL}kafka: {kafka}\n")
    assert "hunter2" not in str(caught.value).partition("plant.yaml")[2]


def test_the_command_exits_with_status_2_and_one_line(tmp_path):
    (tmp_path / "plant.yaml").write_text(SMALL + '"perod\\e[2J": 1s\n')
    message = stagewatch("check", tmp_path / "plant.yaml", status=2).stderr
    assert message.count("\n") == 1 and "line 8" in message and "\x1b" not in message


def test_reading_a_plant_file_imports_nothing_heavy(tmp_path):
    (tmp_path / "plant.yaml").write_text(SMALL + "charts: [cmewma, glr]\n")
    script = (
        "import contextlib, sys; from stagewatch.pipeline.plant_file import load_plant\n"
        "with contextlib.suppress(ValueError): load_plant(sys.argv[1])\n"
        "print(*{'numpy', 'pyarrow', 'numba', 'apache_beam', 'rich', 'kafka'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "plant.yaml"], text=True) == "\n"


def test_the_published_schema_is_current():
    assert json.loads((ROOT / "docs" / "plant.schema.json").read_text()) == plant_schema(), (
        "run: python -m stagewatch.pipeline.plant_file.schema > docs/plant.schema.json"
    )


def test_the_schema_and_the_reader_agree(load):
    jsonschema.Draft202012Validator.check_schema(schema := plant_schema())
    validator = jsonschema.Draft202012Validator(schema)
    shipped = [path.read_text() for path in (ROOT / "configs").glob("*.yaml") if "\nstages:" in path.read_text()]
    documented = examples(ROOT / "docs" / "plant-file.md")[0].text
    for text in (SMALL, FULL.replace("null", "N"), documented, *shipped):
        load(text)
        validator.validate(json.loads(json.dumps(yaml.safe_load(text), default=str)))
    for wrong in ("periods: 1s", "model: {lags: 0}", "alignment: {max_silence: 5}", "archive: {decimal: dot}"):
        assert not validator.is_valid(yaml.safe_load(SMALL + wrong))
