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
        due = list(islice(chain(sorted(lines - known.keys()), known), _LINES_AT_A_TIME))
        moved, spread = np.reshape([monitors.levels(line) for line in due], (len(due), 2, len(sensors))).swapaxes(0, 1)
        distances = np.divide(np.abs(moved), spread, out=np.zeros(moved.shape), where=spread > 0)
        ranked = np.argsort(-distances)[:, :_OF_A_LINE].tolist()
        for i, line in enumerate(due):
            known.pop(line, None)
            shown = (k for k in ranked[i] if distances[i, k] > 0)
            known[line] = [SensorLevel(line, sensors[k].name, _short(moved[i, k]), _short(spread[i, k])) for k in shown]
        return furthest(chain.from_iterable(known.values()))


def _short(number: float) -> float:
    return float(f"{number:.4g}")
