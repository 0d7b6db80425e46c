"""A line's charts, each with the variables that it watches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stagewatch.charts.catalogue.registry import make_chart
from stagewatch.charts.core.arrays import Arrays, Floats
from stagewatch.charts.core.contract import Chart
from stagewatch.charts.core.layout import ChartChoice
from stagewatch.charts.core.samples import Reference, Samples, Taps


@dataclass(frozen=True)
class ChartSlot:
    """A chart, and the `stage` that it watches, or None for the whole line. `name` is unique within the line."""

    name: str
    chart: Chart
    stage: int | None

    @cached_property
    def side_by_side(self) -> bool:
        return bool(vars(type(self.chart)).get("side_by_side"))


def chart_slots(choices: tuple[ChartChoice, ...], stage_names: list[str]) -> tuple[ChartSlot, ...]:
    slots: list[ChartSlot] = []
    for choice in choices:
        name = base = choice.type if choice.stage is None else f"{choice.type}@{choice.stage}"
        while any(slot.name == name for slot in slots):
            name = f"{base}#{1 + sum(slot.name.partition('#')[0] == base for slot in slots)}"
        stage = None if choice.stage is None else stage_names.index(choice.stage)
        slots.append(ChartSlot(name, make_chart(choice.type, choice.parameters), stage))
    return tuple(slots)


@dataclass(frozen=True)
class ChartSet:
    """The references that the charts' samples are judged against.

    observed: the correlation of the readings themselves, and `centre` and `deviation` standardise them.
    """

    slots: tuple[ChartSlot, ...]
    residual: Reference
    observed: Floats
    centre: Floats
    deviation: Floats

    @cached_property
    def watches_readings(self) -> bool:
        return any(slot.chart.watches == "observations" for slot in self.slots)

    @cached_property
    def references(self) -> list[Reference]:
        variables = self.residual.variables
        lines = {"residuals": self.residual}
        lines["levels"] = replace(self.residual, correlation=np.eye(variables), taps=Taps.identity(variables))
        if self.watches_readings:
            lines["observations"] = replace(lines["levels"], correlation=self.observed)
        return [_narrowed(lines[slot.chart.watches], slot.stage) for slot in self.slots]

    def variables(self, slot: ChartSlot) -> slice:
        bounds = self.residual.bounds
        return slice(0, bounds[-1]) if slot.stage is None else slice(bounds[slot.stage], bounds[slot.stage + 1])

    def samples(self, residuals: Samples, levels: Floats, readings: Floats) -> list[Samples]:
        """What each chart watches. Charts that watch the same share one `Samples`, and so its products."""
        shared: dict[tuple[str, int | None], Samples] = {("residuals", None): residuals}
        for slot, reference in zip(self.slots, self.references, strict=True):
            if (key := (slot.chart.watches, slot.stage)) not in shared:
                part = self.variables(slot)
                values: Floats
                if key[0] == "observations":
                    values = np.clip((readings[:, part] - self.centre[part]) / self.deviation[part], -1e8, 1e8)
                else:
                    values = (levels if key[0] == "levels" else residuals.values)[:, part]
                shared[key] = Samples(values, reference)
        return [shared[slot.chart.watches, slot.stage] for slot in self.slots]

    def start(self, constants: list[Arrays]) -> list[Arrays]:
        return [slot.chart.start(self.references[i], constants[i]) for i, slot in enumerate(self.slots)]


def _narrowed(line: Reference, stage: int | None) -> Reference:
    if stage is None:
        return line
    (start, end), taps = line.bounds[stage : stage + 2], line.taps
    inside = (taps.row >= start) & (taps.row < end) & (taps.column >= start) & (taps.column < end)
    own = Taps(taps.row[inside] - start, taps.column[inside] - start, taps.lag[inside], taps.weight[inside])
    correlation = line.correlation[start:end, start:end].copy()
    names = line.stage_names[stage : stage + 1]
    return Reference(correlation, np.array([0, end - start]), own, np.zeros((1, 1), np.int64), names)
