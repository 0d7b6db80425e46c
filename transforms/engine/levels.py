"""The sensors that are furthest from their fitted levels, on the lines whose readings are not published."""

import heapq
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from stagewatch.transforms.core.state import SensorLevel
from stagewatch.transforms.engine.monitors import Monitors

MOST_LEVELS = 500
_OF_A_LINE = 5
_LINES_AT_A_TIME = 100  # levels change slowly, so a large fleet takes turns


def furthest(levels: Iterable[SensorLevel]) -> list[SensorLevel]:
    return heapq.nlargest(MOST_LEVELS, levels, key=lambda level: abs(level.moved) / level.spread)


class FleetLevels:
    """Nothing in it is stored."""

    def __init__(self) -> None:
        self._by_line: dict[str, list[SensorLevel]] = {}  # the one measured longest ago first

    def measure(self, monitors: Monitors) -> list[SensorLevel]:
        lines = {line for line in monitors if line not in monitors.plotter}
        known = self._by_line = {line: own for line, own in self._by_line.items() if line in lines}
        sensors = monitors.context.model.layout.sensors
        for line in list(islice(chain(sorted(lines - known.keys()), known), _LINES_AT_A_TIME)):
            moved, spread = monitors.levels(line)
            distances = np.divide(np.abs(moved), spread, out=np.zeros(len(moved)), where=spread > 0)
            columns = [k for k in np.argsort(-distances)[:_OF_A_LINE].tolist() if distances[k] > 0]
            known.pop(line, None)
            known[line] = [SensorLevel(line, sensors[k].name, _short(moved[k]), _short(spread[k])) for k in columns]
        return furthest(chain.from_iterable(known.values()))


def _short(number: float) -> float:
    return float(f"{number:.4g}")
