import bz2
import gzip
import lzma

import numpy as np
import pytest

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.archives.formats import delimited
from support.archives import SENSORS, VALUES, assert_reads_as_clean, long, read, save, text, wide

HEAD, *ROWS = wide()


def quoted(rows, separator=","):
    return [separator.join(f'"{cell}"' for cell in row.split("\t")) for row in rows]


def with_qualities(*headers):
    rows = (row.split(",") for row in ROWS)
    pairs = ([time, *(f"{cell},Good" if cell else "0,Bad" for cell in cells)] for time, *cells in rows)
    return [*headers, *map(",".join, pairs)]


ORDINARY = {
    "plain": wide(),
    **{
        name: text(wide(), "\r\n", name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "old Mac line ends": text(wide(), "\r"),
    "doubled carriage returns": text(wide(), "\r\r\n"),
    "no last line end": text(wide())[:-1],
    "DOS end mark": text(wide()) + b"\x1a",
    "a stray NUL": [f"{HEAD},remark", f"{ROWS[0]},valve\0open", *(f"{row}," for row in ROWS[1:])],
    "a tag padded with NULs": [long()[0], long()[1].replace("FLOW", "FLOW\0\0"), *long()[2:]],
    "NULs after a power cut": [HEAD, ROWS[0], "\0" * 300, *ROWS[1:]],
    "gzip": gzip.compress(text(wide(), encoding="utf-16")),
    "bzip2": bz2.compress(text(wide())),
    "xz": lzma.compress(text(wide())),
    "tabs": wide("\t"),
    "bars": wide("|"),
    "spaces": wide(" "),
    "aligned columns": wide("   ", clock="%Y-%m-%d %H:%M:%S", missing="NaN", head="time"),
    "space after the comma": wide(", "),
    "decimal commas": wide(";", ","),
    "decimal commas between tabs": wide("\t", ","),
    "quoted decimal commas": quoted(wide("\t", ",")),
    "quotes after spaces": quoted(wide("\t", ","), ", "),
    "thousands commas": quoted(wide("\t", number="{:,}".format)),
    "thousands points": wide(";", ",", number=lambda value: f"{value:_}")[:1]
    + [row.replace("_", ".") for row in wide(";", ",", number=lambda value: f"{value:_}")[1:]],
    "thousands spaces": wide(";", ",", number=lambda value: f"{value:_}".replace("_", "\xa0")),
    "exponents": wide(";", ",", number="{:.8E}".format),
    "signs": wide(number=lambda value: f"{value:+}".replace("-", "−")),
    "Excel's sep line": ["sep=;", *wide(";", ",")],
    "title": ["Export, line 2", "", HEAD, *ROWS],
    "padded details": ["Site,North,,", "From,2026-01-13 11:58,,", "Rows,70,,", ",,,", HEAD, *ROWS],
    "dated title": ["2026-02-01 09:00:00,Export", HEAD, *ROWS],
    "list of tags above": ["Tag,Unit", *(f"{name},bar" for name in SENSORS), "", HEAD, *ROWS],
    "comments": ["# logger 7", "# v2", "# " + HEAD, *ROWS],
    "units and descriptions": [HEAD, ',Feed flow,"Top\ntemperature",Pressure', ",kg/h,°C,bar", *ROWS],
    "groups above the names": [",Feed,,Column", HEAD, *ROWS],
    "time named in the row of units": [HEAD.replace("time", "Tag"), "Timestamp,kg/h,°C,bar", *ROWS],
    "units in the names": ["Time (UTC),FLOW [kg/h],Temp °C (top),0101 (bar)", *ROWS],
    "empty rows": ["", HEAD, "", *ROWS[:5], ",,,", "   ", *ROWS[5:], ",,,", ""],
    "separators after all rows": [f"{row}," for row in wide()],
    "separators after the header": [f"{HEAD},,", *ROWS],
    "separators after the data": [HEAD, *(f"{row}," for row in ROWS)],
    "separators after some rows": [HEAD, *(row + "," * (index % 3) for index, row in enumerate(ROWS))],
    "unnamed time": wide(head=""),
    "R's row names": [HEAD.removeprefix("time,"), *ROWS],
    "local time beside UTC": [f"local,{HEAD.replace('time', 'utc')}", *(f"2026-02-01 00:00,{row}" for row in ROWS)],
    "row numbers": [f",{HEAD}", *(f"{index},{row}" for index, row in enumerate(ROWS))],
    "time last": [",".join(reversed(row.split(","))) for row in wide()],
    "other case and spaces": [" TIME , flow,TEMP_°c ,  0101", *ROWS],
    "remarks": [f"{HEAD},remark", f'{ROWS[0]},"a, b\nand ""c"""', f'{ROWS[1]},12" pipe', *ROWS[2:]],
    "a tag exported twice": [f"{row},{row.split(',')[1]}" for row in wide()],
    "a time before each sensor": [
        ",".join(f"{row.split(',')[0]},{cell}" for cell in row.split(",")[1:]) for row in wide()
    ],
    "named qualities": with_qualities("time," + ",".join(f"{name},{name}.Quality" for name in SENSORS)),
    "qualities in a second row": with_qualities("," + ",,".join(SENSORS) + ",", "time" + ",Value,Quality" * 3),
    "names over both columns": with_qualities(
        "," + ",".join(f"{n},{n}" for n in SENSORS), "time" + ",Value,Status" * 3
    ),
    "one reading a row": long(),
    "OPC DA codes": long("192", "0"),
    "OPC UA codes": long("0", "2156527616"),
    "OPC UA codes in hexadecimal": long("0x00000000", "0x808C0000"),
    "per cent good": long("100", "0"),
    "uncertain": long("Good_LocalOverride", "Uncertain"),
    **{
        f"status {word}": wide(missing=word)
        for word in ("Bad Input", "I/O Timeout", "?", "inf", "-Infinity", "#N/A", "-")
    },
    "status among decimal commas": wide(";", ",", missing="Calc Failed"),
}
ORDINARY["spaces"] = ['time FLOW "Temp °C" 0101', *wide(" ", missing="?")[1:]]
ORDINARY["aligned columns"][0] = 'time   FLOW   "Temp °C"   0101'


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one_and_loses_no_row(tmp_path, name):
    assert not +assert_reads_as_clean(save(tmp_path, ORDINARY[name])).rows


@pytest.mark.parametrize("name", ["utf-16", "old Mac line ends", "remarks", "status ?", "empty rows", "cp1252"])
def test_where_the_text_is_cut_into_pieces_changes_nothing(tmp_path, monkeypatch, name):
    original = delimited.DelimitedSource.pieces
    for size in (7, 64, 101):
        monkeypatch.setattr(delimited.DelimitedSource, "pieces", lambda self, _, size=size: original(self, size))
        assert assert_reads_as_clean(save(tmp_path, ORDINARY[name])).rows_read == 70


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (text(wide(), encoding="cp850"), {"encoding": "cp850"}),
        (wide("~"), {"separator": "~"}),
        (long("1", "0"), {"good_quality": ("1",)}),
        (long("0", "1"), {"good_quality": ("0",)}),
        (
            long("A", "S", "when,what,much,how"),
            {"tag_column": "WHAT", "value_column": "much", "quality_column": "how", "good_quality": ("a",)},
        ),
        (wide(), {"time_column": "time", "line_column": "line"}),
    ],
)
def test_settings_decide_what_detection_cannot(tmp_path, content, settings):
    assert_reads_as_clean(save(tmp_path, content), **settings)


def test_thousands_or_decimals_is_refused_until_a_setting_decides(tmp_path):
    path = save(tmp_path, ["time\tFLOW", "2026-01-13 00:00\t1,234", "2026-01-13 00:01\t12,500"])
    with pytest.raises(InputError, match=r"may be 1\.234 or 1234; .* set `decimal"):
        read(path, sensors=["FLOW"])
    assert read(path, sensors=["FLOW"], decimal="comma")[0]["main"][1].tolist() == [[1.234], [12.5]]
    assert read(path, sensors=["FLOW"], decimal="point")[0]["main"][1].tolist() == [[1234], [12500]]


def test_a_late_cell_decides_the_mark_of_those_before_it(tmp_path):
    rows = [f"2026-01-13 00:{minute:02};1.001" for minute in range(59)]
    lines, _ = read(save(tmp_path, ["time;a", *rows, "2026-01-13 00:59;1.001,5"]), sensors="a")
    assert lines["main"][1][[0, -1], 0].tolist() == [1001, 1001.5]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["117,118,119", "118,119,117", "119,117,118"], [BAD] * 3),
        (["117 118 119", "117 98 119", "117 118 120"], [BAD] * 3),
        (["117,118,119,117,118"] * 3, [BAD] * 3),
        (["1,234,567", "1,234,570", "1,234,580"], [1_234_567, 1_234_570, 1_234_580]),
        (["1,234,567", "2,034,570", "3,234,580"], [1_234_567, 2_034_570, 3_234_580]),
    ],
)
def test_a_list_of_numbers_is_no_number_in_millions(tmp_path, cells, values):
    rows = [f'2026-01-13 00:0{minute},"{cell}"' for minute, cell in enumerate(cells)]
    assert read(save(tmp_path, ["time,a", *rows]), sensors="a")[0]["main"][1][:, 0].tolist() == values


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, encoding):
    rows = ["time,tag,value", *["2026-01-13,other,1"] * 40_000, "2026-01-13,Kühler,2"]
    assert read(save(tmp_path, text(rows, encoding=encoding)), sensors=["Kühler"])[0]["main"][1].tolist() == [[2]]


def test_a_column_keeps_its_own_decimal_mark(tmp_path):
    path = save(tmp_path, ["time;a;b", "2026-01-13 00:00;1,234;1.234", "2026-01-13 00:01;1,5;1.5"])
    assert read(path, sensors="ab")[0]["main"][1].tolist() == [[1.234, 1.234], [1.5, 1.5]]


def test_status_text_is_bad_and_an_empty_cell_is_nothing_sent(tmp_path):
    lines, tally = read(save(tmp_path, ["title", "time,a,b,c", "", "2026-01-13 00:00,Shutdown,,TRUE"]), sensors="abc")
    np.testing.assert_array_equal(lines["main"][1], [[BAD, np.nan, 1]])
    assert (+tally.values, tally.bad_by_sensor) == ({"not a number": 1, "empty": 1}, {"a": 1})
    assert [(reject.row, reject.column, reject.text) for reject in tally.rejects] == [(4, "a", "Shutdown")]


def test_broken_rows_cost_themselves_alone_and_are_reported_by_line(tmp_path):
    broken = ['2026-01-14T00:00:00Z,"1,2,3', "2026-01-14T00:01:00Z,1,2", "2026-01-14T00:02:00Z,1,5,2,3", "Total,1,2,3"]
    tally = assert_reads_as_clean(save(tmp_path, [HEAD, *ROWS[:9], *broken, *ROWS[9:], HEAD]))
    assert [(reject.row, reject.reason) for reject in tally.rejects] == [
        (11, "a quote is not closed"),
        (12, "fewer cells than the header"),
        (13, "more cells than the header"),
        (14, "the time cannot be read"),
        (76, "the time cannot be read"),
    ]
    assert (tally.rows_read, tally.rows.total()) == (75, 5)


def test_a_summary_may_be_longer_than_the_data(tmp_path):
    lines, tally = read(save(tmp_path, [HEAD, ROWS[0], *(f"{word},1,2,3" for word in ("Min", "Max", "Mean"))]))
    assert (lines["main"][1].tolist(), tally.rows.total()) == (VALUES[:1].tolist(), 3)


def test_a_garbled_first_row_is_not_taken_for_a_header(tmp_path):
    assert assert_reads_as_clean(save(tmp_path, [HEAD, "6-01-1?,1,2,3", *ROWS])).rows.total() == 1


def test_other_tags_are_counted(tmp_path):
    tally = assert_reads_as_clean(save(tmp_path, [*long(), "2026-01-13T12:00:00Z,OTHER,1,Good"]))
    assert (+tally.rows, +tally.values) == ({"the tag is not in the plant file": 1}, {"bad quality": 2})


def test_an_unknown_quality_is_bad_and_noted_with_its_setting(tmp_path):
    lines, tally = read(save(tmp_path, long("Bon")))
    assert (lines["main"][1] == BAD).all()
    assert tally.notes == ["The quality 'Bon' was taken as bad; `good_quality` can list it as good."]


def test_a_state_column_is_not_taken_for_a_quality(tmp_path):
    rows = [f"{HEAD},FLOW_status,quality", *(f"{row},{index % 2},Bad" for index, row in enumerate(ROWS))]
    assert_reads_as_clean(save(tmp_path, rows))


def test_sensors_that_differ_in_case_alone_keep_their_columns(tmp_path):
    lines, _ = read(save(tmp_path, ["time,p,P", "2026-01-13 00:00,1,2"]), sensors="Pp")
    assert lines["main"][1].tolist() == [[2, 1]]


@pytest.mark.parametrize("rows", [['time,"Pipe 12"""', "2026-01-13,1"], ["time,tag,value", '2026-01-13,Pipe 12",1']])
def test_a_name_may_end_in_a_quote(tmp_path, rows):
    assert read(save(tmp_path, rows), sensors=['Pipe 12"'])[0]["main"][1].tolist() == [[1]]


def test_names_that_are_numbers_make_a_header(tmp_path):
    lines, _ = read(save(tmp_path, [",0,1,2", *ROWS]), sensors="012")
    np.testing.assert_array_equal(lines["main"][1], VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n", "empty"),
        ([HEAD], "holds no data"),
        (ROWS, "no row of column names"),
        ([HEAD.replace("FLOW", "other"), *ROWS], "sensor 'FLOW'.*'other'"),
        ([f"{HEAD},FLOW", *(f"{row},1" for row in ROWS)], "columns 2 and 5 both stand for 'FLOW'"),
        ([HEAD, *ROWS, "time,0101,Temp °C,FLOW", *ROWS], "row 72: a second header"),
        ([HEAD, *ROWS, "time,x,y,z", *ROWS], "row 72: a second header"),
        ([HEAD.replace(",", ";"), "2026-01-13;1.001;1;1", "2026-01-14;998;1;1"], "may be 1001 or 1.001"),
        ([HEAD.replace(",", ";"), "2026-01-13;4,115;1;1", "2026-01-14;4,200;1;1"], "may be 4.115 or 4115"),
        ([HEAD.replace(",", ";"), "2026-01-13;4.115;1;1", "2026-01-14;4.200;1;1"], "may be 4115 or 4.115"),
        ([HEAD.replace(",", "|"), *["2026-01-13|1.001|1|1"] * 60, "2026-01-14|1.001,5|1|1"], "may be 1001 or 1.001"),
        *((pack(text(wide()) + b"\n" * (40 << 20)), "1,000 times its size") for pack in (bz2.compress, lzma.compress)),
        (wide(",", ","), "more cells than the header"),
        (wide(clock="week %W"), "time_column"),
        (long("1", "0"), "good_quality"),
        ([row for row in long() if "FLOW" not in row], "no readings for the plant's sensor 'FLOW'"),
        (gzip.compress(text(wide()))[:-30], "damaged or cut short"),
        (["[", '  {"time": "2026-01-13", "FLOW": 1}', "]"], "JSON, XML or a web page"),
        (["<html><table><tr><td>FLOW</td></tr></table></html>"], "JSON, XML or a web page"),
        (b"\x89PNG" + bytes(range(129, 256)) * 9, "neither text"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"\.xls workbook"),
        (gzip.compress(text(wide()) + b"7" * (30 << 20), 1), "row is longer than 1 MB"),
        ([HEAD + ",x" * 20_000, *ROWS], "limit is 20,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"export\.csv.*{cause}"):
        read(save(tmp_path, content))


def test_a_long_path_is_never_cut(tmp_path):
    folder = tmp_path / ("it's long; " * 12)
    with pytest.raises(InputError) as refusal:
        read(empty := save(folder, [HEAD], "empty.csv"))
    assert str(empty) in str(refusal.value)
    others = [save(folder, ["time,other", "2026-01-13,1"], name) for name in ("empty.csv", "notes.md")]
    save(folder, wide())
    notes = " ".join(read(folder)[1].notes)
    assert all(str(path) in notes for path in others)


def test_two_stray_quotes_do_not_swallow_the_rows_between_them(tmp_path):
    remarks = {5: '"valve', 9: 'pipe 12"'}
    rows = [f"{row},{remarks.get(index, '')}" for index, row in enumerate(ROWS)]
    lines, tally = read(save(tmp_path, [f"{HEAD},remark", *rows]))
    assert len(lines["main"][0]) + tally.rows.total() == tally.rows_read == 70
    assert [reject.row for reject in tally.rejects][:1] == [7]
