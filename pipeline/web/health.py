"""Ranks sensors by when they will reach an operating limit, and then by how far they are from their fitted level."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Alarm, Forecast
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import parse_instant

_LASTING = ("process_shift", "sensor_bias", "drift")


class LineLevels(NamedTuple):
    """Each (sensors,), in their units: the displacement from the fitted level, and the usual spread about that level.

    mode: the one that both are for.
    """

    moved: Floats
    spread: Floats
    mode: str | None


class SensorHealth(NamedTuple):
    """`distance` is `moved` in standard deviations. `episode` is an open one that names the sensor."""

    line: str
    sensor: str
    mode: str | None
    moved: float | None
    distance: float | None
    episode: str | None = None
    category: str | None = None
    rate: float | None = None
    forecast: Forecast | None = None


def ranked_sensors(
    layout: Layout, levels: dict[str, LineLevels], open_episodes: Iterable[Alarm], most: int
) -> list[SensorHealth]:
    """The first `most`, and all others that an open episode names. `open_episodes` are their latest records."""
    names, lines = [sensor.name for sensor in layout.sensors], list(levels)
    columns = {name: column for column, name in enumerate(names)}
    moved, spread = (np.array([own[k] for own in levels.values()], float).reshape(-1, len(names)) for k in (0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = np.abs(moved) / spread
    places = {line: place for place, line in enumerate(lines)}

    def row(line: str, name: str) -> SensorHealth:
        if line not in places:
            return SensorHealth(line, name, None, None, None)
        cell = places[line], columns[name]
        return SensorHealth(line, name, levels[line].mode, _rounded(moved[cell]), _rounded(distances[cell]))

    furthest = np.argsort(-np.nan_to_num(distances, nan=-1).ravel(), kind="stable")[:most].tolist()
    rows = {key: row(*key) for key in ((lines[k // len(names)], names[k % len(names)]) for k in furthest)}
    # Where several name a sensor, the sudden change is the one to open, and the trend gives the forecast.
    for record in sorted(open_episodes, key=lambda record: record.category != "trend"):
        for variable in record.variables:
            if variable.name in columns:
                key = record.line, variable.name
                rows[key] = (rows.get(key) or row(*key))._replace(episode=record.id, category=record.category)
                if record.category == "trend":
                    rate = variable.rate if variable.fault == "drift" else None  # else it is too slow to tell from none
                    rows[key] = rows[key]._replace(rate=rate, forecast=variable.forecast)
                # A level is an average over many steps, and takes a while to show a sudden change.
                if variable.fault in _LASTING and abs(variable.shift) > abs(rows[key].moved or 0):
                    size = spread[places[record.line], columns[variable.name]] if record.line in places else math.nan
                    rows[key] = rows[key]._replace(
                        moved=variable.shift, distance=_rounded(abs(variable.shift) / (size or math.nan))
                    )
    return sorted(rows.values(), key=_urgency)


def _urgency(row: SensorHealth) -> tuple[float, float]:
    return parse_instant(row.forecast.time) if row.forecast else math.inf, 1 if row.distance is None else -row.distance


def _rounded(number: float) -> float | None:
    return float(f"{number:.4g}") if math.isfinite(number) else None
