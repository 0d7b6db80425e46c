from datetime import datetime

import openpyxl
import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.labels import Label, read_labels
from support.archives import save, text

HEAD = "line,start,end,stage,description"
ROW = 'a,2026-01-13T08:00:00Z,2026-01-13T09:30:00Z,feed|mix,"Leak, Kühler"'
EXPECTED = Label(
    "a", parse_instant("2026-01-13T08:00Z"), parse_instant("2026-01-13T09:30Z"), ("feed", "mix"), "Leak, Kühler"
)


@pytest.fixture
def labels(tmp_path):
    def labels(content, archive=""):
        stages = "stages: [{name: feed, sensors: A}, {name: mix, sensors: B}]"
        plant = save(tmp_path, ["plant: p", "period: 1s", stages, f"archive: {{{archive}}}"], "plant.yaml")
        return read_labels(save(tmp_path, content, "labels.csv"), load_plant(plant))

    return labels


@pytest.mark.parametrize(
    ("content", "archive"),
    [
        *((text([HEAD, ROW], "\r\n", encoding), "") for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        *((text([HEAD, ROW], encoding=encoding), "encoding: cp850") for encoding in ("cp850", "utf-8")),
        (
            [
                "Faults",
                "",
                "Line; Start ;END;Stage;Description;",
                ";;;;",
                "a;13.01.2026 08:00;13.01.2026 09:30;FEED | mix;Leak, Kühler;",
            ],
            "",
        ),
        (
            [HEAD.replace(",", "\t"), "a\t1/13/2026 9:00 AM\t1/13/2026 10:30 AM\tfeed|mix\tLeak, Kühler"],
            "timezone: Europe/Berlin",
        ),
        ([HEAD, ROW.replace('"', "")], "time_format: '%d/%m/%Y %H:%M'"),
        ([HEAD, ROW.replace(", K", ",\xa0 K")], ""),
        ([HEAD, 'a,1768291200,1768296600,feed|mix,"Leak, Kühler"'], ""),
    ],
)
def test_labels_read_the_same_however_they_are_saved(labels, content, archive):
    assert labels(content, archive) == [EXPECTED]


def test_a_workbook(labels, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(HEAD.split(","))
    book.active.append(["a", datetime(2026, 1, 13, 8), datetime(2026, 1, 13, 9, 30), "feed|mix", "Leak, Kühler"])
    book.save(tmp_path / "book.xlsx")
    assert labels((tmp_path / "book.xlsx").read_bytes()) == [EXPECTED]


def test_only_the_times_are_needed_and_a_bare_end_date_counts_whole(labels):
    whole_day = Label("main", parse_instant("2026-01-13"), parse_instant("2026-01-14") - 1, (), "")
    assert labels(["start,end", "2026-01-13,2026-01-13"]) == [whole_day]
    assert labels([HEAD]) == []


@pytest.mark.parametrize("archive", ["time_format: day_first", "time_format: '%d/%m/%Y %H:%M:%S'"])
def test_the_archives_setting_decides_day_or_month(labels, archive):
    rows = ["start,end", "03/04/2026 08:00,03/04/2026 09:00"]
    assert labels(rows, archive)[0].start_ms == parse_instant("2026-04-03T08:00Z")
    with pytest.raises(InputError, match="time_format"):
        labels(rows)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (text([HEAD, ROW.replace("Kühler", "Утечка пара в котле")], encoding="cp1251"), "set `encoding`"),
        (["line,from,to", "a,1,2"], "no header with `start` and `end`"),
        ([HEAD, ROW, ROW.replace("mix", "mixer")], "row 3: unknown stage 'mixer'; did you mean 'mix'"),
        ([HEAD, "", ROW.replace("T09", "T07")], "row 3: the fault ends before it starts"),
        ([HEAD, ROW, "a,2026-01-13 08:00"], "row 3: '' is not a time"),
        (["start,end", "2026-01-13,2026-01-14,feed"], "row 2: more cells"),
    ],
)
def test_a_bad_row_is_an_error_that_names_it(labels, rows, cause):
    with pytest.raises(InputError, match=rf"labels\.csv.*{cause}"):
        labels(rows)
