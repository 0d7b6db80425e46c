"""Scores as JSON records, for the scores topic and for rows; and the latest, for the metrics."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, repeat

import msgspec

from stagewatch.charts.core.times import format_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.transforms.engine.outputs import LineScores, ManyScores, PromotedScores


def score_records(model: PlantModel, scores: LineScores) -> Iterator[bytes]:
    """One JSON object a step. What a chart could not work out is null."""
    line, result = scores
    charts = scores.charts if isinstance(scores, PromotedScores) else model.for_line(line).chart_names
    stages = [stage.name for stage in model.layout.stages]
    statistics = result.statistics.astype(float).round(4)
    stage_scores = result.stage_scores.transpose(0, 2, 1).astype(float).round(4)
    columns = (result.steps, result.signal, result.alarm, statistics, stage_scores)
    for step, signal, alarm, by_chart, by_stage in zip(*(column.tolist() for column in columns), strict=True):
        yield msgspec.json.encode(
            {
                "schema": 1,
                "plant": model.layout.plant,
                "line": line,
                "time": format_instant(step * model.layout.period_ms),
                "signal": signal,
                "alarm": alarm,
                "charts": dict(zip(charts, by_chart, strict=True)),
                "stages": {
                    stage: dict(zip(charts, row, strict=True)) for stage, row in zip(stages, by_stage, strict=True)
                },
            }
        )


def keyed_score_records(model: PlantModel, scores: LineScores | ManyScores) -> Iterator[tuple[bytes, bytes]]:
    for own in scores.each() if isinstance(scores, ManyScores) else [scores]:
        yield from ((own.line.encode(), record) for record in score_records(model, own))


class LatestScores:
    """Each line's last stage scores. They are picked out only when they are asked for, on any thread."""

    def __init__(self) -> None:
        self._held: tuple[PlantModel | None, dict[str, tuple[Sequence[Result], int]]] = None, {}

    def note(self, model: PlantModel, scores: Iterable[LineScores | ManyScores]) -> None:
        if self._held[0] is not model:
            self._held = model, {}
        for each in scores:
            if isinstance(each, ManyScores):
                self._held[1].update(zip(each.lines, zip(repeat(each.results), count()), strict=False))
            elif len(each.result.steps):
                self._held[1][each.line] = [each.result], 0

    def of(self, lines: Iterable[str]) -> dict[str, dict[str, dict[str, float | None]]]:
        """By line, chart and stage."""
        model, latest = self._held[0], dict(self._held[1])
        found: dict[str, dict[str, dict[str, float | None]]] = {}
        for line in filter(latest.__contains__, lines) if model else ():
            assert model
            results, place = latest[line]
            found[line] = by_chart_and_stage(model, line, results[place].stage_scores[-1].tolist())
        return found


def by_chart_and_stage(model: PlantModel, line: str, scores: list[list[float]]) -> dict[str, dict[str, float | None]]:
    stages, charts = [stage.name for stage in model.layout.stages], model.for_line(line).chart_names
    return {chart: dict(zip(stages, row, strict=True)) for chart, row in zip(charts, scores, strict=True)}
