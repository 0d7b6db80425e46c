"""The scripts that prepare the public data, and that write the benchmarks' tables into the manual."""

import os
import subprocess
import sys

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from manual_tables import rewrite
from prepare_data import SETS, is_ours

from stagewatch.pipeline.plant_file import load_plant
from support import ROOT, shared_data


def prepare(downloads, data, *sets):
    command = [sys.executable, ROOT / "benchmarks/prepare_data.py", downloads, *sets]
    return subprocess.run(command, env=os.environ | {"STAGEWATCH_DATA": str(data)}, capture_output=True, text=True)


@pytest.mark.parametrize("name", SETS)
def test_the_data_is_that_behind_the_manuals_figures(name):
    assert is_ours(SETS[name], shared_data(SETS[name].folder))


@pytest.mark.parametrize(("error", "verdict"), [(0, "is the same as"), (1, "DIFFERS from")])
def test_a_set_is_prepared_in_the_named_folder_and_one_wrong_reading_shows(tmp_path, error, verdict):
    source = shared_data("plants/gas-turbine")
    rows = pa.concat_tables(pq.read_table(source / f"{part}.parquet") for part in ("history", "run")).to_pylist()
    rows[20_000]["CO"] += error
    for year, count in {2011: 7411, 2012: 7628, 2013: 7152, 2014: 7158, 2015: 7384}.items():
        pa.csv.write_csv(pa.Table.from_pylist(rows[:count]).drop_columns("time"), tmp_path / f"gt_{year}.csv")
        del rows[:count]
    done = prepare(tmp_path, tmp_path / "data", "gas-turbine")
    assert (done.returncode, verdict in done.stdout) == (error, True)
    ours, theirs = (load_plant(str(each / "plant.yaml")) for each in (tmp_path / "data/plants/gas-turbine", source))
    assert (ours.layout, ours.fit_settings) == (theirs.layout, theirs.fit_settings)


def test_a_missing_download_is_named_and_nothing_is_written(tmp_path):
    done = prepare(tmp_path, tmp_path / "data")
    assert (done.returncode, done.stdout.count("not prepared: there is no")) == (1, len(SETS))
    assert "train_FD001.txt" in done.stdout
    assert not (tmp_path / "data").exists()


def test_a_table_replaces_only_the_one_with_its_first_row(tmp_path):
    page, table = tmp_path / "README.md", "| plant | found |\n| --- | ---: |\n| mill | 2 |\n| kiln | 3 |"
    text = "Before.\n\n{}\n\n| plant | credit |\n| --- | --- |\n| mill | 1 |\n"
    page.write_text(text.format("| plant | found |\n| --- | --- |\n| mill | 1 |"))
    assert rewrite(table, tmp_path) == page
    assert rewrite("| plant |\n| --- |", tmp_path) is None
    assert page.read_text() == text.format(table)
