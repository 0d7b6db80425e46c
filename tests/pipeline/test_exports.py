"""Exports in vendors' shapes, through `init` with no settings and then read by its draft."""

import csv
import json
import zipfile
from datetime import timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.transforms.archives.read import Archive
from support import ROOT
from support.archives import SENSORS, START, TIMES, VALUES, assert_reads_as_clean, read, save, step_of, text, wide
from support.exports import CELLS, HEAD, ROWS, understood

SAMPLES = ROOT / "tests/pipeline/exports"
CASES = list(csv.DictReader((SAMPLES / "expected.csv").read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_sample_export_reads_as_expected(case):
    pages = {"chinese-gbk.csv": "gbk", "russian-cp1251.csv": "cp1251", "japanese-sjis.csv": "cp932"}
    if page := pages.get(case["file"]):
        with pytest.raises(InputError, match="`encoding`"):
            understood(SAMPLES / case["file"])
    times, columns, _ = understood(SAMPLES / case["file"], *([f"encoding={page}"] if page else []))
    assert (len(times), len(columns)) == (int(case["steps"]), int(case["tags"]))
    assert (times[0], times[-1]) == (parse_instant(case["first"]), parse_instant(case["last"]))
    probe = columns[case["probe_tag"]][times == parse_instant(case["probe_time"])]
    np.testing.assert_array_equal(probe, [float(case["probe_value"].replace("missing", "nan"))])


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/pipeline/layouts").iterdir()), ids=lambda folder: folder.name)
def test_a_sample_layout_reads_as_expected_or_names_the_setting_that_makes_it(folder):
    case = json.loads((folder / "expected.json").read_text())
    files = list(map(str, sorted(set(folder.iterdir()) - {folder / "expected.json"})))
    settings = {"decimal": ["decimal=point"], "line_column": ["line_column=Nickname"]}.get(case.get("or_refuse"), [])
    if settings:
        with pytest.raises(InputError, match=case["or_refuse"]):
            draft_plant_file(files)
    plant = parse_plant(json.dumps(case["plant"]) if "plant" in case else draft_plant_file(files, settings)[0], "p")
    names = [tag.name for tag in plant.layout.columns]
    found = {
        (block.line, step * plant.layout.period_ms, name): value if np.isfinite(value) else None
        for block in Archive(files, plant.layout, plant.archive).blocks()
        for step, row in zip(block.steps, block.values, strict=True)
        for name, value in zip(names, row, strict=True)
    }
    for reading in case["readings"]:
        place = reading.get("line", "main"), parse_instant(reading["time"]), reading["tag"]
        assert found[place] == pytest.approx(reading["value"])
    assert set(names).isdisjoint(case.get("not_sensors", []))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["Größe", "Débit m³/h", "T °C"]),
        ("cp1252", ["Ø Rohr", "T à vide", "Pressão µbar"]),
        *((page, ["Т1", "Т2", "½"]) for page in ("utf-8", "utf-16", "utf-16-le")),
    ],
)
def test_unicode_and_windows_1252_need_no_setting(tmp_path, page, names):
    path = save(tmp_path, text([",".join(["time", *names]), *ROWS], encoding=page))
    assert list(understood(path)[1]) == names


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp949", ["반응기 온도", "유량", "압력"]),
        ("cp950", ["進料流量", "塔頂溫度", "壓力"]),
        ("cp1253", ["Θερμοκρασία", "Πίεση", "Ροή"]),
        ("cp1250", ["Przepływ", "Temperatura złoża", "Ciśnienie"]),
        ("cp1251", ["Т1", "Т2", "Р1"]),
        ("gbk", ["1#泵", "2#泵", "P1"]),
    ],
)
def test_another_code_page_is_refused_until_a_setting_names_it(tmp_path, page, names):
    path = save(tmp_path, text([",".join(["time", *names]), *ROWS], encoding=page))
    with pytest.raises(InputError, match=r"set `encoding`.*--set"):
        understood(path)
    assert list(understood(path, f"encoding={page}")[1]) == names


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (["time,Pump 1,,Pump 2", ",Flow,Speed,Flow"], ["Pump 1 Flow", "Pump 1 Speed", "Pump 2 Flow"]),
        ([",Pump 1,,Pump 2", "time,Flow,Speed,Flow"], ["Pump 1 Flow", "Pump 1 Speed", "Pump 2 Flow"]),
        (["time,Temp,Flow,Temp"], ["Temp (column 2)", "Flow", "Temp (column 4)"]),
        (["time,Temp,,Flow"], ["Temp", "column 3", "Flow"]),
    ],
)
def test_every_column_gets_a_name_of_its_own(tmp_path, header, names):
    columns = understood(save(tmp_path, [*header, *ROWS]))[1]
    assert list(columns) == names
    np.testing.assert_array_equal(np.transpose(list(columns.values())), VALUES)


@pytest.mark.parametrize("order", [1, -1])
def test_lost_seconds_come_back_from_the_order_of_the_rows(tmp_path, order):
    seconds = [*range(40, 200, 5), *range(325, 500, 5)]
    rows = [f"{START + timedelta(seconds=second):%Y-%m-%d %H:%M},{second}" for second in seconds]
    times, columns, _ = understood(save(tmp_path, ["time,a", *rows[::order]]))
    assert ((times - step_of(START, 1)) / 1000).tolist() == columns["a"].tolist() == seconds


def test_lost_minutes_come_back_too(tmp_path):
    rows = [f"2026-01-13 {n // 20:02}:00:00,{n}" for n in range(100)]
    times, columns, _ = understood(save(tmp_path, ["time,a", *rows]))
    assert ((times - parse_instant("2026-01-13")) / 180_000).tolist() == columns["a"].tolist() == list(range(100))


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,Microseconds,a", "{time:%Y-%m-%d %H:%M:%S,%f},{n}"),
        ("time,a,ms", "{time:%Y-%m-%d %H:%M:%S},{n},{ms}"),
        ("epoch,millis,a", "{epoch},{ms},{n}"),
        ("Date,Time,sec,a", "{time:%Y-%m-%d,%H:%M:%S},0.{ms:03},{n}"),
    ],
)
def test_a_column_holds_the_parts_of_a_second(tmp_path, head, row):
    moments = [START + timedelta(milliseconds=250 * n) for n in range(80)]
    rows = [row.format(time=t, n=n, ms=n % 4 * 250, epoch=step_of(t, 1000)) for n, t in enumerate(moments)]
    times, columns, _ = understood(save(tmp_path, [head, *rows]))
    assert (times.tolist(), list(columns)) == ([step_of(moment, 1) for moment in moments], ["a"])


@pytest.mark.parametrize(
    ("rows", "times"),
    [
        (["time,a", "59:59.0,1", "59:59.5,2", "00:00.0,3"], [3_599_000, 3_599_500, 3_600_000]),
        (["Time (min),a", "0,1", "2,2", "4,3"], [0, 120_000, 240_000]),
    ],
)
def test_times_without_a_date_count_from_1970_and_say_so(tmp_path, rows, times):
    found, _, tally = understood(save(tmp_path, rows))
    assert found.tolist() == times and "1970-01-01" in tally.notes[0]


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("{tag}_2026-01-1{part}.csv", ["time,value"]),
        ("2026011{part}/{tag}.csv", ["time,value"]),
        ("{tag}_2026-01-1{part}.csv", []),
        ("export {index}{part}.csv", ["Tag: {tag}", "", "time,value"]),
    ],
)
def test_a_tag_may_be_exported_in_several_files(tmp_path, name, head):
    for index, tag in enumerate(["FT_2011", "TT_305"]):
        rows = [f"{time},{cells[index]}" for time, cells in zip(TIMES, CELLS, strict=True)]
        for part in (0, 1):
            titles = [row.format(tag=tag) for row in head]
            save(tmp_path, [*titles, *rows[35 * part : 35 * part + 35]], name.format(tag=tag, part=part, index=index))
    np.testing.assert_equal(understood(tmp_path)[1], {"FT_2011": VALUES[:, 0], "TT_305": VALUES[:, 1]})


@pytest.mark.parametrize(("names", "tags"), [(["a", "b"], ["a", "b"]), (["data", "data (2)"], ["value"])])
def test_files_of_different_times_are_different_tags_unless_they_are_numbered(tmp_path, names, tags):
    for part, name in enumerate(names):
        save(tmp_path, ["time,value", *(f"{time},{time.minute}" for time in TIMES[35 * part :][:35])], f"{name}.csv")
    assert list(understood(tmp_path)[1]) == tags


@pytest.mark.parametrize(
    ("head", "row"),
    [("ValueID,time,RealValue,Flags", "{},{},{},8392704"), ("Tag,time,Min,Avg,Max", "{},{},0.5,{},9.5")],
)
def test_the_value_is_found_among_other_numbers(tmp_path, head, row):
    rows = [row.format(11 + n, time, cells[n]) for time, cells in zip(TIMES, CELLS, strict=True) for n in (0, 1)]
    np.testing.assert_equal(understood(save(tmp_path, [head, *rows]))[1], {"11": VALUES[:, 0], "12": VALUES[:, 1]})


def test_numbered_tags_may_come_one_after_another_under_any_headings(tmp_path):
    rows = [f"{7 + n},{time},{cells[n]}" for n in (0, 1) for time, cells in zip(TIMES, CELLS, strict=True)]
    np.testing.assert_equal(understood(save(tmp_path, ["src,dt,v", *rows]))[1], {"7": VALUES[:, 0], "8": VALUES[:, 1]})


@pytest.mark.parametrize(
    ("titles", "head"),
    [(["Time Zone: Central Standard Time", ""], "time"), ([], "Time (CST)"), ([], "Time (India Standard Time)")],
)
def test_a_zone_that_is_not_understood_needs_the_setting(tmp_path, titles, head):
    path = save(tmp_path, [*titles, *wide(clock=lambda time: str(time - timedelta(hours=6)), head=head)])
    with pytest.raises(InputError, match="set `timezone`"):
        understood(path)
    assert_reads_as_clean(path, timezone="America/Chicago")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("clock", ["%Y-%m-%d %I:%M", "%I:%M:%S"])
def test_a_twelve_hour_clock_without_am_and_pm_is_refused(tmp_path, clock, order):
    with pytest.raises(InputError, match="12-hour clock"):
        read(save(tmp_path, [HEAD, *wide(clock=clock)[1:][::order]]))


def test_a_number_that_no_clock_shows_is_no_hour(tmp_path):
    rows = ["Date,Hour,a", *(f"2026-01-13,{n % 24},1" for n in range(60)), "2026-01-13,930,2"]
    assert read(save(tmp_path, rows), sensors="a")[1].rows["the time cannot be read"] == 1


@pytest.mark.parametrize("clock", ["%Y-%m-%d,%H%M", "%Y%m%d,%-H%M"])
def test_a_clock_in_digits_that_a_setting_names_is_not_read_as_hours(tmp_path, clock):
    assert_reads_as_clean(save(tmp_path, wide(clock=clock, head="Tag,Moment")), time_column=("Tag", "Moment"))


@pytest.mark.parametrize(("good", "bad"), [("OK", "Fault"), ('"{alarm,unackedAlarm}"', "{down}"), ("{ok}", "{null}")])
@pytest.mark.parametrize("row", ["{time},{status},{value}", "{time},{value},{status}"])
def test_a_status_on_either_side_of_a_value_is_its_quality(tmp_path, good, bad, row):
    statuses = ["{ok}" if "{" in good else good, good, bad]
    rows = [row.format(time=TIMES[n], status=status, value=n + 0.5) for n, status in enumerate(statuses)]
    path = save(tmp_path, [row.format(time="time", status="Status", value="Value"), *rows])
    np.testing.assert_equal(understood(path)[1], {"Value": [0.5, 1.5, np.nan]})


def test_tags_in_blocks_under_unknown_headings_are_parted_or_named_as_unsure(tmp_path):
    def export(later):
        moments = [(tag, time + (tag == "B") * later) for tag in "AB" for time in TIMES]
        return save(tmp_path, ["Kanal,Moment,Pomiar", *(f"{tag},{time},{time.minute / 7}" for tag, time in moments)])

    assert list(understood(export(timedelta(minutes=60)))[1]) == ["A", "B"]
    path = export(timedelta(days=1))
    with pytest.raises(InputError, match="`tag_column: Kanal` and `value_column: Pomiar`"):
        understood(path)
    assert list(understood(path, "line_column=line")[1]) == ["Kanal", "Pomiar"]


def test_a_workbook_may_count_its_unformatted_days_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = MAC_EPOCH
    book.active.append(["Time", *SENSORS])
    for time, values in zip(TIMES, VALUES.tolist(), strict=True):
        book.active.append([(time - MAC_EPOCH) / timedelta(days=1), *values])
    book.save(tmp_path / "export.xlsx")
    assert_reads_as_clean(tmp_path / "export.xlsx")


def test_tags_that_nothing_tells_apart_are_refused(tmp_path):
    tables = [row for n in (1, 2) for row in (f"Sensor {n}", "time,value", *(f"{time},{n}" for time in TIMES))]
    with pytest.raises(InputError, match=r"mixes tags.*tag_column"):
        understood(save(tmp_path, tables))


def test_init_says_what_it_made_of_whole_columns(tmp_path):
    rows = [f"{time},{well},{n / 7},{well / 3},note {n}" for n, time in enumerate(TIMES) for well in (11, 12)]
    assert draft_plant_file([str(save(tmp_path, ["time,well,a,b,remark", *rows]))])[1].tally.notes == [
        "The column 'well' was taken to name copies of the plant, and gives 2 lines.",
        "Left out, as it holds text: 'remark'.",
    ]


def test_numbered_states_are_not_numbers_with_a_unit(tmp_path):
    rows = [f"{time},{n / 7},{'1 Running' if n > 9 else '0 Stopped'}" for n, time in enumerate(TIMES)]
    assert 'states: ["0 Stopped", "1 Running"]' in draft_plant_file([str(save(tmp_path, ["time,a,b", *rows]))])[0]


def test_times_of_day_run_on_past_midnight_from_the_date_in_the_name(tmp_path):
    path = save(tmp_path, ["Time,a", "23:58,1", "23:59,2", "00:00,3"], "log_20260113.csv")
    assert understood(path)[0].tolist() == [parse_instant("2026-01-13T23:58") + 60_000 * n for n in range(3)]


def test_files_of_one_header_and_one_stretch_of_time_are_different_machines(tmp_path):
    save(tmp_path, wide(), "pump 1.csv")
    save(tmp_path, wide(number=lambda value: str(-value)), "pump 2.csv")
    columns = understood(tmp_path)[1]
    assert list(columns) == [f"pump {number} {name}" for number in "12" for name in SENSORS]
    np.testing.assert_array_equal(columns["pump 2 FLOW"], -VALUES[:, 0])


def test_a_folder_for_each_tag_names_it(tmp_path):
    for index, name in enumerate("ab"):
        rows = [f"{time},{cells[index]}" for time, cells in zip(TIMES, CELLS, strict=True)]
        save(tmp_path, ["time,value", *rows[:30]], f"{name}/1.csv")
        save(tmp_path, ["time,value", *rows[30:]], f"{name}/2.csv")
    np.testing.assert_equal(understood(tmp_path)[1], dict(zip("ab", VALUES.T, strict=False)))


def test_exports_that_overlap_or_share_rows_out_are_one_series(tmp_path):
    save(tmp_path, [HEAD, *ROWS], "overlap/all.csv")
    save(tmp_path, [HEAD, *ROWS[20:]], "overlap/late.csv")
    (tmp_path / "spark").mkdir()
    for part in range(2):
        pq.write_table(
            pa.table({"time": TIMES[part::2], "a": VALUES[part::2, 1]}), tmp_path / f"spark/part-{part}.parquet"
        )
    assert (tuple(understood(tmp_path / "overlap")[1]), tuple(understood(tmp_path / "spark")[1])) == (SENSORS, ("a",))


def test_a_title_is_no_header(tmp_path):
    assert list(understood(save(tmp_path, ["Logger 7", "", *ROWS]))[1]) == ["column 2", "column 3", "column 4"]


def test_a_line_and_a_tag_are_both_found_under_unknown_headings(tmp_path):
    rows = [f"{time},{pump},{tag},{n}" for n, time in enumerate(TIMES) for pump in ("p1", "p2") for tag in "AB"]
    settings = draft_plant_file([str(save(tmp_path, ["time,Device,What,Amount", *rows]))])[1].settings
    assert (settings.line_column, settings.tag_column, settings.value_column) == ("Device", "What", "Amount")


def test_a_column_of_remarks_is_not_taken_for_the_tags(tmp_path):
    rows = [f"{time},{n},note {n % 50}" for n, time in enumerate(TIMES)]
    assert list(understood(save(tmp_path, ["time,a,remark", *rows]))[1]) == ["a"]


def test_a_restless_state_is_not_taken_for_the_tags(tmp_path):
    states = np.random.default_rng(0).choice(["Fill", "Heat", "Hold", "Drain"], len(TIMES))
    rows = [f"{time},{n / 7},{states[n]}" for n, time in enumerate(TIMES)]
    assert list(understood(save(tmp_path, ["time,a,step", *rows]))[1]) == ["a", "step"]


def test_numbered_lines_are_not_taken_for_lost_seconds(tmp_path):
    rows = [f"{time},{well},{n / 7},{well / 3}" for n, time in enumerate(TIMES) for well in (11, 12, 13)]
    assert draft_plant_file([str(save(tmp_path, ["time,well,a,b", *rows]))])[1].lines == ["11", "12", "13"]


def test_init_owns_up_to_readings_that_share_a_step(tmp_path):
    tally = understood(save(tmp_path, [HEAD, *ROWS, f"{START + timedelta(seconds=5)},1,2,3"]))[2]
    assert tally.values["replaced by a later reading of the same step"] == 3


def test_a_zip_file_is_read_as_a_folder_is(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "export.zip", "w", zipfile.ZIP_DEFLATED) as package:
        package.writestr("../a.csv", text([HEAD, *ROWS[:30]]))
        package.writestr("sub/b.csv", text([HEAD, *ROWS[30:]]))
        package.writestr("__MACOSX/._a.csv", b"\0\5\26\7")
        package.writestr("plot.png", b"\x89PNG")
    tally = assert_reads_as_clean(path)
    assert (tally.files, "plot.png" in tally.notes[0]) == (2, True)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as package:
        package.writestr("c.csv", b" " * (40 << 20))
    with pytest.raises(InputError, match="200 times its size"):
        read(path)


def test_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="D.M.YY h:mm")
    for column, name in enumerate(["Time", *SENSORS]):
        sheet.write(0, column, name)
    for row, (time, values) in enumerate(zip(TIMES, VALUES.tolist(), strict=True), start=1):
        sheet.write(row, 0, time, dated)
        for column, value in enumerate(values, start=1):
            sheet.write(row, column, None if np.isnan(value) else value)
    book.save(tmp_path / "export.xls")
    assert_reads_as_clean(tmp_path / "export.xls")


def test_readings_that_follow_no_clock_get_a_round_period(tmp_path):
    seconds = np.random.default_rng(0).exponential(190, 2000).cumsum().round()  # their median gap is 132 s
    rows = [f"{START + timedelta(seconds=second)},{n / 7}" for n, second in enumerate(seconds)]
    assert "period: 2min" in draft_plant_file([str(save(tmp_path, ["time,a", *rows]))])[0]
