"""No bytes make a reader crash or hang: each gives a result or an InputError."""

import gzip
import io
import zipfile
from contextlib import suppress

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.draft import draft_plant_file
from stagewatch.pipeline.plant_file.labels import read_labels
from support.archives import SENSORS, TIMES, VALUES, long, read, text, wide

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TOKENS = [
    *(bytes([byte]) for byte in b',;\t| "\r\n\0\xff.-:/#&*[]{}!%0'),
    *(
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"\n\n",
        b"1e999",
        b"9" * 30,
        b"time",
        b"line",
        b"tag",
        b"value",
        b"FLOW",
        b"quality",
    ),
    *(
        b"2025-10-26 02:30",
        b"0000-00-00",
        b"03/04/26",
        b"12:00 PM",
        b"46035.5",
        b"1768262400",
        b"Good",
        b"192",
        b"1,234",
    ),
    *(b"<<", b"- ", b": ", b"\\ud800", b"99999999d", b"0s", b"null", b"date"),
]
NOISE = st.lists(st.sampled_from(TOKENS) | st.binary(max_size=3), max_size=40).map(b"".join)
PLANT = b"""plant: p
period: 1s
stages:
  - &first {name: a, topic: a, sensors: [FLOW, {name: T, unit: K, on_change: true}], format: {type: kepware}}
  - {name: b, after: [a], delay: 3s, sensors: [P]}
inputs: [U]
running_when: {sensor: U, above: 1, settle: 1min}
model: {lags: 2, exclude: [{start: 2026-01-01, end: 2026-01-02}]}
archive: {timezone: Europe/Berlin, time_format: "%d.%m.%Y", encoding: cp1250, separator: ";"}
"""


def damaged(*originals):
    """One of the originals with some stretches replaced, or mere noise."""

    def apply(content, edits):
        for place, length, insert in edits:
            start = int(place * len(content))
            content = content[:start] + insert + content[start + (len(insert) if length is None else length) :]
        return content

    token = st.sampled_from(TOKENS) | st.binary(max_size=3)
    edits = st.lists(
        st.tuples(st.integers(0, 999).map(lambda n: n / 1000), st.sampled_from([None, 0, 1, 9, 10**6]), token),
        max_size=4,
    )
    return st.builds(apply, st.sampled_from(originals), edits) | NOISE


def parquet_bytes():
    table = pa.table({"time": TIMES, "line": ["a"] * 70} | dict(zip(SENSORS, VALUES.T, strict=True)))
    pq.write_table(table[:5], sink := io.BytesIO(), compression="none")
    return sink.getvalue()


def workbook_parts():
    book = openpyxl.Workbook()
    for row in [["time", *SENSORS], *([time, 1.5, 2, "Bad"] for time in TIMES[:4])]:
        book.active.append(row)
    book.save(sink := io.BytesIO())
    with zipfile.ZipFile(sink) as package:
        return {name: package.read(name) for name in package.namelist()}


TEXTS = [
    text(wide()[:6]),
    text(["Title", "", *wide(";", ",", "%d.%m.%y;%H:%M", head="date;time")[:5]], "\r\n"),
    text(wide("\t", clock="46035.5%M")[:4], encoding="utf-16"),
    text(long("192", "0")[:14]),
    text(["time,line,FLOW,Temp °C,0101", *(f"2025-10-26 02:{m}0,a,1,2,3" for m in (1, 4, 1, 4))]),
]
PARTS, SHEET = workbook_parts(), "xl/worksheets/sheet1.xml"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("bytes") / "file"


def read_and_draft(path, **settings):
    with suppress(InputError):
        _, tally = read(path, **settings)
        assert tally.rows_read >= tally.rows.total() and tally.lines()
    try:
        draft, _ = draft_plant_file([str(path)])
    except InputError:
        return
    path.with_suffix(".yaml").write_text(draft, encoding="utf-8")
    load_plant(path.with_suffix(".yaml"))


@settings(max_examples=400)
@given(damaged(*TEXTS, gzip.compress(TEXTS[0], mtime=0)), st.sampled_from(["UTC", "Europe/Berlin"]))
@pytest.mark.slow
def test_text(path, content, zone):
    path.write_bytes(content)
    read_and_draft(path, timezone=zone)


@settings(max_examples=200)
@given(damaged(parquet_bytes()))
def test_parquet(path, content):
    path.write_bytes(content)
    read_and_draft(path)


@given(damaged(PARTS[SHEET]))
def test_workbooks(path, sheet):
    with zipfile.ZipFile(path, "w") as package:
        for name, content in (PARTS | {SHEET: sheet}).items():
            package.writestr(name, content)
    read_and_draft(path)


@settings(max_examples=400)
@given(damaged(PLANT))
def test_plant_files(path, content):
    path.write_bytes(content)
    try:
        assert load_plant(path).layout.sensors
    except InputError as error:
        assert str(error).startswith(str(path))


@settings(max_examples=200)
@given(damaged(b'line,start,end,stage,description\nx,2026-01-13 08:00,14/01/2026,a|b,"Leak, small"\n'))
def test_labels(path, content):
    path.write_bytes(PLANT)
    plant = load_plant(path)
    path.write_bytes(content)
    with suppress(InputError):
        assert all(label.start_ms <= label.end_ms for label in read_labels(path, plant))


def test_parquet_whose_statistics_contradict_its_schema_does_not_abort_the_process(path):
    optional, required = b"\x25\x02\x18\x04line", b"\x25\x00\x18\x04line"
    assert optional in parquet_bytes()
    path.write_bytes(parquet_bytes().replace(optional, required))
    with pytest.raises(InputError, match="damaged"):
        read(path)
