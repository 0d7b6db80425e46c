"""Labels: the faults that a backtest is judged against."""

import csv
from typing import NamedTuple

from stagewatch.charts.times import parse_instant
from stagewatch.pipeline.plant_file import Plant


class Label(NamedTuple):
    """A known fault, ends included. `line` is `DEFAULT_LINE` where the file names none, and `stages` may be empty."""

    line: str
    start_ms: int
    end_ms: int
    stages: tuple[str, ...]
    description: str


def read_labels(path: str, plant: Plant) -> list[Label]:
    with open(path) as file:  # noqa: PTH123
        return [
            Label(
                row["line"] or "main",
                parse_instant(row["start"]),
                parse_instant(row["end"]),
                tuple(filter(None, row["stage"].split("|"))),
                row["description"],
            )
            for row in csv.DictReader(file)
        ]
