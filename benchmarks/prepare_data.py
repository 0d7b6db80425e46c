"""Prepares the public data sets from their publishers' files, for the benchmarks and the tests.

    STAGEWATCH_DATA=FOLDER python benchmarks/prepare_data.py DOWNLOADS [SET ...]

Unpack the files anywhere under DOWNLOADS; docs/benchmarks.md says where they come from. Each set is compared with the
one behind the manual's figures. The exit status is 1 if one is missing or differs.
"""

import argparse
import math
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from public import DATA, recipes


class DataSet(NamedTuple):
    """`rows` and `total` are the `fingerprint` of the copy behind the manual's figures."""

    folder: str
    recipe: Callable
    rows: int
    total: float


SETS = {
    "waterworks": DataSet("plants/waterworks", recipes.waterworks, 138_985, 5_492_572.5939),
    "flow-rig": DataSet("plants/flow-rig", recipes.flow_rig, 83_745, 4_945_474.1578),
    "well-events": DataSet("plants/well-events", recipes.well_events, 46_774, 2_465_862.5131),
    "wells": DataSet("plants/wells", recipes.wells, 54_475, 2_640_241.4011),
    "flotation": DataSet("plants/flotation", recipes.flotation, 3_278, 251_439.1753),
    "gas-turbine": DataSet("plants/gas-turbine", recipes.gas_turbine, 36_733, 2_084_289.6998),
    "turbofans": DataSet("turbofans", recipes.turbofans, 13_222, 1_332_824.2187),
    "tennessee-eastman": DataSet("tennessee-eastman", recipes.tennessee_eastman, 21_641, 4_726_645.7345),
    "petrobras": DataSet("petrobras", recipes.petrobras, 3_025, 13_337.8145),
}


def fingerprint(folder):
    """The count of rows and labels, and a sum to which every reading and time adds, whatever its size."""
    tables = [pq.read_table(path) for path in folder.glob("*.parquet")]
    tables += [pa.csv.read_csv(path) for path in folder.glob("*.csv") if path.name != "sensors.csv"]
    total = 0.0
    for column in (column for table in tables for column in table.columns):
        if pa.types.is_timestamp(column.type):
            total += (column.to_numpy().astype("M8[s]").astype(np.int64) % 997).sum() / 100
        elif pa.types.is_floating(column.type):
            total += np.arcsinh(np.nan_to_num(column.to_numpy().astype(float), posinf=0, neginf=0)).sum()
    return sum(map(len, tables)), total


def is_ours(data_set, folder):
    rows, total = fingerprint(folder)
    return rows == data_set.rows and math.isclose(total, data_set.total, rel_tol=1e-8)


def prepare(name, downloads, folder):
    def find(pattern):
        if not (found := sorted(downloads.rglob(pattern))):
            raise FileNotFoundError(f"there is no {pattern} under {downloads}")
        return found

    files = SETS[name].recipe(find)
    folder.mkdir(parents=True, exist_ok=True)
    for file, content in files.items():
        if isinstance(content, str):
            (folder / file).write_text(content)
        else:
            (pq.write_table if file.endswith(".parquet") else pa.csv.write_csv)(content, folder / file)
    if (plant_file := Path(recipes.__file__).with_name("plant_files") / f"{name}.yaml").exists():
        shutil.copy(plant_file, folder / "plant.yaml")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("downloads", type=Path)
    parser.add_argument("sets", nargs="*", default=list(SETS), metavar="SET", help=", ".join(SETS))
    options, failed = parser.parse_args(), False
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no such set: {', '.join(unknown)}; there are {', '.join(SETS)}")
    for name in options.sets:
        folder = DATA / SETS[name].folder
        try:
            prepare(name, options.downloads, folder)
        except (OSError, ValueError, KeyError) as error:
            same, outcome = False, f"not prepared: {error}"
        else:
            same = is_ours(SETS[name], folder)
            outcome = f"{folder} {'is the same as' if same else 'DIFFERS from'} the data behind the manual's figures"
        print(f"{name}: {outcome}")
        failed |= not same
    return failed


if __name__ == "__main__":
    sys.exit(main())
