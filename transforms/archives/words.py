"""Cells that are no plain number, and readings all the same: states in words, and numbers with their unit."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from stagewatch.charts.core.arrays import BAD, Floats, Ints
from stagewatch.transforms.archives.cells import distinct
from stagewatch.transforms.archives.units import Units, conversion, is_unit
from stagewatch.transforms.messages.values import Meaning

MOST_WORDS = 64  # that are remembered of one sensor
_LONGEST_CELL = 100
# Niagara appends a status in braces, of which only `ok` is a good reading.
_WITH_UNIT = re.compile(
    r"([-+−]?\d(?:[\d.,'’ \xa0]*?\d)?(?:[eE][-+]\d+)?)\s*"
    r"((?:[^\W\d_]|[%°‰℃℉]|(?<=\s)1/)[^\s{]{0,11}(?: [^\W\d_][^\s{]{0,7})?)?(?:\s*\{ok\}.*)?"
)


class WordReader:
    """Reads one archive's words. Sensors are given by their positions.

    seen: how often each sensor had each word, for the first `MOST_WORDS` of them.
    in_cells: the unit in which each sensor's cells are read, where they have one.
    """

    def __init__(self, meanings: Sequence[Meaning], units: Units) -> None:
        self._meanings, self._units = meanings, units
        self.is_state = np.array([meaning.is_state for meaning in meanings], bool)
        self.seen: dict[int, Counter[str]] = defaultdict(Counter)
        self.in_cells: dict[int, str] = {}

    def read(self, cells: pa.Array, values: Floats, sensors: Ints, as_numbers: Callable[[pa.Array], Floats]) -> None:
        """Replace each BAD among one column's `values` whose cell can be read after all."""
        unread = np.flatnonzero(np.isinf(values))
        if not len(unread):
            return
        numbers = np.bincount(sensors[np.isfinite(values)], minlength=len(self._meanings))
        unread = unread[np.argsort(sensors[unread], kind="stable")]
        for rows in np.split(unread, np.flatnonzero(np.diff(sensors[unread])) + 1):
            sensor = int(sensors[rows[0]])
            texts, positions = distinct(cells.take(rows))
            counts = np.bincount(positions).tolist()
            meaning = self._meanings[sensor]
            if meaning.is_state:
                readings = np.full(len(texts), BAD)
            else:
                readings = self._measured(sensor, texts, counts, int(numbers[sensor]), as_numbers)
            for index in np.flatnonzero(np.isinf(readings)) if meaning.takes_words else ():
                readings[index] = meaning.reading(texts[index])
            values[rows] = readings[positions]
            self._remember(sensor, texts, counts)

    def _remember(self, sensor: int, texts: list[str], counts: list[int]) -> None:
        seen = self.seen[sensor]
        for text, count in zip(texts, counts, strict=True):
            if text in seen or len(seen) < MOST_WORDS:
                seen[text] += count

    def _measured(
        self, sensor: int, texts: list[str], counts: list[int], numbers: int, as_numbers: Callable[[pa.Array], Floats]
    ) -> Floats:
        """Numbers with their unit. `numbers` counts the sensor's cells that have none."""
        readings = np.full(len(texts), BAD)
        split = {i: found for i, text in enumerate(texts) if (found := _WITH_UNIT.fullmatch(text[:_LONGEST_CELL]))}
        units: Counter[str] = Counter()
        for index, found in split.items():
            units[found[2] or ""] += counts[index]
        # `1 Running` and `0 Stopped` are numbered states: each word goes with one number.
        are_states = len(split) == len(units) > 1 and not any(map(is_unit, units))
        if units and sensor not in self.in_cells and not are_states:
            usual, declared = units.most_common(1)[0][0], self._units.of(sensor)
            if declared and conversion(usual, declared):
                self.in_cells[sensor] = declared
            elif sum(n for unit, n in units.most_common(8) if conversion(unit, usual)) > max(
                numbers, units.total() / 2
            ):
                self.in_cells[sensor] = usual
        if sensor in self.in_cells:  # dashboards change the prefix with the size: 900 W, then 1.2 kW
            ways = {unit: conversion(unit, self.in_cells[sensor]) for unit, _ in units.most_common(8)}
            if usable := {index: way for index, found in split.items() if (way := ways.get(found[2] or ""))}:
                scales, offsets = np.array(list(usable.values())).T
                amounts = as_numbers(pa.array([split[index][1] for index in usable], pa.string()))
                readings[list(usable)] = amounts * scales + offsets
        return readings
