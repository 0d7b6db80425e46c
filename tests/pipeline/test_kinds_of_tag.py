"""Tags that are not a plain noisy number: drafted by `init`, read back, and explained by `check`."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, RunningWhen, Sensor, Stage
from stagewatch.charts.core.states import state_code
from stagewatch.charts.core.times import Duration
from stagewatch.charts.screening.recognition import missing_codes, recognise_kind
from stagewatch.pipeline.jobs.check.grades import grade_archive
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.pipeline.plant_file.suggestions import accept_after
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.settings import ArchiveSettings
from support.archives import START, read, save

STEPS = 2000
INDEX = np.arange(STEPS)
NOISE = np.random.default_rng(5).normal(size=(4, STEPS))
WALK = lfilter([1], [1, -0.99], NOISE[3])
STOPPED = INDEX % 500 >= 440


def export(folder, **columns):
    rows = zip(*columns.values(), strict=True)
    lines = (f"{START + timedelta(minutes=step)},{','.join(map(str, row))}" for step, row in enumerate(rows))
    return save(folder, [f"time,{','.join(columns)}", *lines])


def drafted(folder, **columns):
    text, found = draft_plant_file([str(export(folder, **columns))])
    return load_plant(save(folder, text.encode(), "plant.yaml")), text, found.tally


@pytest.mark.parametrize("code", [-9999, -999.25, -99, -200, 32767, -3276.8, 65535, 99999999, 3.4028235e38, 2**31 - 1])
def test_a_code_beyond_the_readings_is_recognised(code):
    assert missing_codes(np.where(INDEX % 100 < 2, code, 60 + NOISE[0])) == (code,)


@pytest.mark.parametrize(
    "readings",
    [np.minimum(np.round(9990 + 5 * NOISE[0]), 9999), INDEX * 257.0 % 65536, STOPPED * 99.9, np.round(99 * NOISE[0])],
)
def test_a_real_reading_is_not_taken_for_a_code(readings):
    assert missing_codes(readings) == ()


@pytest.mark.parametrize(
    ("kind", "readings"),
    [
        ("counter", (20 + NOISE[0]).reshape(-1, 25).cumsum(axis=1).ravel()),
        ("counter", np.round(200 + NOISE[0]).cumsum() % 65536),
        ("counter", 1e6 + (20 + NOISE[0]).cumsum()),
        ("angle", (355 + WALK) % 360),
        ("angle", (355 + WALK) % 360 - 180),
        ("state", STOPPED * 1.0),
        ("state", INDEX // 100 % 3 + 1.0),
        ("reading", 60 + WALK),
        ("reading", 60 + INDEX[:400] / 1000),
        ("reading", np.round(5 + NOISE[0] / 2)),
        ("reading", np.where(STOPPED, 0, 340 + NOISE[0])),
        ("reading", np.zeros(STEPS)),
    ],
)
def test_the_kind_is_told_from_the_readings(kind, readings):
    assert recognise_kind(readings) == kind


def test_the_draft_describes_each_tag_and_reads_it_back(tmp_path):
    valve = np.where(INDEX % 700 < 4, "Closed", "OPEN")
    step = np.array(["Fill", "Heat hold", "Drain", "I/O Timeout"])[INDEX // 50 % 4]
    plant, text, tally = drafted(
        tmp_path,
        level=np.where(INDEX == 7, -9999, 60 + NOISE[0]),
        total=(20 + NOISE[1]).cumsum(),
        vane=(355 + WALK) % 360,
        spare=0 * INDEX,
        valve=valve,
        step=step,
        label=["north"] * STEPS,
        batch=[f"B{index // 20}" for index in INDEX],
        T_SP=50 + 5.5 * (INDEX // 400),
    )
    assert plant.layout.sensors == (
        Sensor("level", missing_values=(-9999,)),
        Sensor("total", kind="counter"),
        Sensor("vane", kind="angle"),
        Sensor("spare"),
        Sensor("valve", kind="state", states=("Closed", "OPEN")),
        Sensor("step", kind="state", states=("Drain", "Fill", "Heat hold")),
        Sensor("T_SP"),
    )
    assert "#   - T_SP  # it holds a few exact" in text and plant.layout.running_when is None
    assert tally.bad_by_sensor["step"] == STEPS / 4
    (block,) = Archive([tmp_path / "export.csv"], plant.layout, plant.archive).blocks()
    assert block.values[:, 4].tolist() == (valve == "OPEN").tolist()
    assert block.values[:200:50, 5].tolist() == [*map(state_code, ["fill", "heat hold", "drain"]), BAD]


def test_a_state_that_is_only_written_when_it_changes_is_held(tmp_path):
    pump = np.where(INDEX % 300, "", np.where(INDEX % 600, "OFF", "ON"))
    sensor = drafted(tmp_path, a=NOISE[0], pump=pump)[0].layout.sensors[1]
    assert sensor == Sensor("pump", on_change=True, kind="state", states=("OFF", "ON"))


def test_stops_are_drafted_from_the_tag_that_the_others_follow(tmp_path):
    follow = {name: np.where(STOPPED, 20, 80) + noise for name, noise in zip("abc", NOISE, strict=False)}
    standby = np.where(INDEX // 300 % 2, "Running", "Stopped")
    words = drafted(tmp_path, standby=standby, main=np.where(STOPPED, "Stopped", "Running"), **follow)[0]
    assert words.layout.running_when == RunningWhen("main", settle_steps=5, states=("Running",))
    flow = drafted(tmp_path, feed=np.where(STOPPED, 0, 50 + NOISE[3]), **follow)[0]
    assert flow.layout.running_when == RunningWhen("feed", above=10, settle_steps=5)
    assert drafted(tmp_path, standby=standby, **follow)[0].layout.running_when is None


@pytest.mark.parametrize(
    ("period", "wait"), [("1s", "5min"), ("7s", "10min"), ("5min", "6h"), ("1h", "1d"), ("1d", "10d"), ("10s", "10min")]
)
def test_accept_after_is_a_round_duration(period, wait):
    assert str(accept_after(Duration.parse(period))) == wait


def test_words_are_read_for_the_mode_and_for_stops_with_one_reading_a_row(tmp_path):
    cells = ["T,71.5", "T,Open", "pump,Running", "grade,Kraft 80"]
    path = save(tmp_path, ["time,tag,value", *(f"2026-01-13 08:0{n // 2},{cells[n]}" for n in (0, 2, 3))])
    path.write_text(f"{path.read_text()}2026-01-13 08:01,{cells[1]}\n")
    stages = (Stage("s", (Sensor("T"),)),)
    layout = Layout("p", 60_000, stages, (), RunningWhen("pump", above=0.5), Sensor("grade", kind="state"))
    (block,) = Archive([path], layout, ArchiveSettings()).blocks()
    np.testing.assert_array_equal(block.values, [[71.5, np.nan, np.nan], [BAD, 1, state_code("kraft 80")]])


def test_numbers_are_read_in_the_unit_that_most_of_their_cells_have(tmp_path):
    path = export(
        tmp_path, a=["900 W", "1.5 kW", "800 W", "7 bar"], b=["41%", "42.5 %", "Bad", "1%"], c=[1, 2, 3, "4x"]
    )
    np.testing.assert_array_equal(
        read(path, sensors="abc")[0]["main"][1].T, [[900, 1500, 800, BAD], [41, 42.5, BAD, 1], [1, 2, 3, BAD]]
    )


def test_check_says_which_key_a_tag_lacks(tmp_path):
    path = export(
        tmp_path,
        level=np.where(INDEX == 7, -9999, 60 + NOISE[0]),
        total=(20 + NOISE[1]).cumsum(),
        vane=(355 + WALK) % 360,
        step=np.where(STOPPED, "Drain", "Fill"),
    )
    plant = save(tmp_path, ["plant: p", "period: 1min", "stages: {name: s, sensors: [level, total, vane, step]}"], "p")
    assert [sensor.details for sensor in grade_archive(load_plant(plant), [path]).sensors] == [
        {"code": "-9999"},
        {"like a counter": ""},
        {"like an angle": ""},
        {"words": "'Fill'"},
    ]


def test_only_an_optional_tag_may_be_absent(tmp_path):
    layout = Layout("p", 60_000, (Stage("s", (Sensor("a"), Sensor("spare"))),))
    archive = Archive([export(tmp_path, a=[1, 2])], layout, ArchiveSettings())
    with pytest.raises(ValueError, match="sensor 'spare'"):
        list(archive.blocks())
    archive.optional = frozenset({"spare"})
    np.testing.assert_array_equal(next(archive.blocks()).values, [[1, np.nan], [2, np.nan]])
