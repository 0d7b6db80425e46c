from datetime import timedelta

import numpy as np
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.transforms.archives.read import Archive
from support import shared_data, stagewatch
from support.archives import SENSORS, START, VALUES, long, save, text, wide

HEAD, *ROWS = wide()


def drafted(folder, content, *assignments, name="export.csv"):
    """The plant that `init` drafts, and the readings that it then reads by line."""
    path = folder / "data" if content is None else save(folder, content, name)
    plant = load_plant(save(folder, draft_plant_file([str(path)], assignments)[0].encode(), "plant.yaml"))
    return plant, {block.line: block.values for block in Archive([path], plant.layout, plant.archive).blocks()}


@pytest.mark.parametrize(
    "content",
    [
        wide(),
        text(["Export für Linie 2", "", *wide(";", ",", "%d.%m.%Y;%H:%M", "Bad", "Datum;Zeit")], "\r\n", "cp1252"),
        ["Site,North,,", "From,2026-01-13 11:58,,", HEAD, *reversed(ROWS)],
        [",Feed,,Column", HEAD, *ROWS],
        ["TOA5,Station,Logger,123,OS,Program,Table", HEAD, "TS,kg/h,degC,bar", ",Avg,Avg,Smp", *ROWS],
        [f"index,{HEAD},remark,spare,saved", *(f"{n},{row},fine,,2026-03-01 00:00" for n, row in enumerate(ROWS))],
        [f"{HEAD},FLOW.Quality", *(f"{row},Good" for row in ROWS)],
        long(),
        long("192", "0", "DateTime,TagName,Value,OPCQuality"),
        long(header="when,channel,measured,quality"),
    ],
    ids=range(10),
)
def test_the_draft_reads_the_archive_that_it_was_made_from(tmp_path, content):
    plant, readings = drafted(tmp_path, content)
    assert (plant.layout.period_ms, tuple(sensor.name for sensor in plant.layout.sensors)) == (60_000, SENSORS)
    np.testing.assert_array_equal(np.where(np.isinf(readings["main"]), np.nan, readings["main"]), VALUES)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2), (0, 2, 1)])
def test_units_and_descriptions_come_from_the_header(tmp_path, order):
    header = ["time,FI101,TI102,PI103", ",Feed flow,Top temperature,Column pressure", ",kg/h,°C,bar"]
    plant, _ = drafted(tmp_path, [*(header[index] for index in order), *ROWS])
    assert plant.layout.sensors[1] == Sensor("TI102", "°C", "Top temperature")


def test_any_name_survives_yaml_and_none_reaches_the_terminal_raw(tmp_path):
    names = ["ON", "a: b #c", "[x]", "1e3", "*y\x1b[2J", "q'r\\", "温度", "Flow (kg/h)", "l\u2028m"]
    path = save(tmp_path, [",".join(["time", *names]), *(row[:20] + ",1" * len(names) for row in ROWS)])
    assert [sensor.name for sensor in drafted(tmp_path, path.read_bytes())[0].layout.sensors] == names
    assert "\x1b" not in draft_plant_file([str(path)])[0]


@pytest.mark.parametrize(("period", "jitter"), [(0.25, 0), (1, 0.3), (7, 0), (60, 0.1), (180, 0.02), (86_400, 0)])
def test_the_period_is_found_through_jitter_gaps_and_shuffling(tmp_path, period, jitter):
    rng = np.random.default_rng(1)
    steps = rng.permutation(6000)[:5400] + rng.uniform(-jitter, jitter, 5400)
    rows = [f"{START + timedelta(seconds=period * step)},{step}" for step in steps]
    assert drafted(tmp_path, ["time,a", *rows])[0].layout.period_ms == 1000 * period


@pytest.mark.parametrize(("column", "names"), [("Asset", ("north", "south")), ("machine_id", ("1", "2"))])
def test_a_column_that_tells_repeated_times_apart_is_the_line(tmp_path, column, names):
    plant, readings = drafted(tmp_path, [f"{HEAD},{column}", *(f"{row},{name}" for name in names for row in ROWS)])
    assert (plant.archive.line_column, tuple(readings), len(plant.layout.sensors)) == (column, names, 3)


def test_files_of_one_tag_each_name_their_sensors(tmp_path):
    for name in ("FI.101", "TI-102"):
        save(tmp_path, ["time,value", *(row[:20] + ",1" for row in ROWS)], f"data/{name}.csv")
    assert [sensor.name for sensor in drafted(tmp_path, None)[0].layout.sensors] == ["FI.101", "TI-102"]


def test_the_order_of_dates_is_written_down_for_shorter_exports(tmp_path):
    assert drafted(tmp_path, wide(clock="%m/%d/%Y %H:%M"))[0].archive.time_format == "month_first"


def test_an_ambiguous_file_is_refused_until_set_decides(tmp_path):
    rows = wide(clock="03/04/2026 %H:%M")
    with pytest.raises(InputError, match=r"time_format.*--set"):
        drafted(tmp_path, rows)
    with pytest.raises(InputError, match=r"--set: unknown key 'timeformat'.*time_format"):
        drafted(tmp_path, rows, "timeformat=day_first")
    archive = drafted(tmp_path, rows, "time_format=%d/%m/%Y %H:%M", "timezone=Asia/Tokyo")[0].archive
    assert (archive.time_format, archive.timezone) == ("%d/%m/%Y %H:%M", "Asia/Tokyo")


@pytest.mark.parametrize(
    ("rows", "cause"), [([HEAD, ROWS[0]], "period"), (["time,a", "2026-01-13,x"], "no column of numbers")]
)
def test_a_file_that_gives_no_plant_is_refused(tmp_path, rows, cause):
    with pytest.raises(InputError, match=cause):
        drafted(tmp_path, rows)


@pytest.mark.slow
def test_a_real_export_goes_from_init_to_a_backtest_untouched(tmp_path):
    data, plant, model = shared_data("petrobras"), tmp_path / "plant.yaml", tmp_path / "plant.model"
    drafting = stagewatch("init", data / "history.csv")
    plant.write_text(drafting.stdout)
    checking = stagewatch("check", plant, data / "history.csv")
    fitting = stagewatch("fit", plant, data / "history.csv", "--model", model)
    stagewatch("backtest", plant, data / "january.csv", "--model", model, "--out", tmp_path / "out", "--no-report")
    assert "108 sensors, and a step every 5min" in checking.stdout
    assert all("287 values: not a number" in done.stdout + done.stderr for done in (drafting, checking, fitting))
    assert (tmp_path / "out" / "alarms.jsonl").read_text()
