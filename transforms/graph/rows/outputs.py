"""Alarms, scores and rejects as rows with schemas. Their fields are those of the JSON records."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.engine.scores import score_records


class StageRow(NamedTuple):
    name: str
    p_value: float | None


class ForecastRow(NamedTuple):
    limit: float
    time: str
    earliest: str
    latest: str | None


class VariableRow(NamedTuple):
    name: str
    stage: str
    shift: float
    unit: str
    fault: str
    onset: str
    actual: float | None = None
    expected: float | None = None
    rate: float | None = None
    forecast: ForecastRow | None = None


class ChartRow(NamedTuple):
    name: str
    statistic: float
    limit: float
    variables: Sequence[str]


class ResemblanceRow(NamedTuple):
    name: str
    similarity: float
    seen: str
    advice: str


class TraitRow(NamedTuple):
    name: str
    shift: float
    step_shift: float
    noise: float
    step_noise: float


class AlarmRow(NamedTuple):
    """One event of an episode. `id` names the episode, and `(id, event, time)` the record."""

    schema: int
    id: str
    event: str
    category: str
    plant: str
    line: str
    time: str
    onset: str
    fault: str
    stages: Sequence[StageRow]
    variables: Sequence[VariableRow]
    charts: Sequence[ChartRow]
    model: str
    message: str
    severity: str = "medium"
    reason: str | None = None
    mode: str | None = None
    resembles: ResemblanceRow | None = None
    signature: Sequence[TraitRow] = ()


class ScoreRow(NamedTuple):
    """One step of one line: each chart's statistic, and each stage's score by chart."""

    schema: int
    plant: str
    line: str
    time: str
    signal: bool
    alarm: bool
    charts: Mapping[str, float | None]
    stages: Mapping[str, Mapping[str, float | None]]


class RejectRow(NamedTuple):
    """A row that was not used, or a run of `count` rows that were not used for the same kind of reason."""

    kind: str
    reason: str
    line: str | None
    time: str | None
    payload: str | None
    count: int = 1  # type: ignore[assignment]


for _type in (StageRow, ForecastRow, VariableRow, ChartRow, ResemblanceRow, TraitRow, AlarmRow, ScoreRow, RejectRow):
    beam.coders.registry.register_coder(_type, beam.coders.RowCoder)


def as_rows(outputs: Mapping[str, beam.PCollection], model: PlantModel) -> dict[str, beam.PCollection]:
    return {
        "alarms": outputs["alarms"] | "AlarmRows" >> beam.Map(_alarm_row),
        "scores": outputs["scores"] | "ScoreRows" >> beam.ParDo(_ScoreRows(model)),
        "rejects": outputs["rejects"] | "RejectRows" >> beam.Map(_reject_row),
    }


def _row(row_type: Any, record: Any, **replaced: Any) -> Any:
    return row_type(**({name: getattr(record, name) for name in row_type._fields} | replaced))


def _alarm_row(alarm: Alarm) -> AlarmRow:
    return _row(
        AlarmRow,
        alarm,
        stages=[_row(StageRow, stage) for stage in alarm.stages],
        variables=[
            _row(VariableRow, variable, forecast=variable.forecast and _row(ForecastRow, variable.forecast))
            for variable in alarm.variables
        ],
        charts=[_row(ChartRow, chart, variables=list(chart.variables)) for chart in alarm.charts],
        resembles=alarm.resembles and _row(ResemblanceRow, alarm.resembles),
        signature=[_row(TraitRow, trait) for trait in alarm.signature],
    )


def _reject_row(reject: Reject) -> RejectRow:
    return _row(RejectRow, reject)


class _ScoreRows(beam.DoFn):
    def __init__(self, model: PlantModel) -> None:
        self._model = model

    def process(self, scores: LineScores) -> Iterator[ScoreRow]:
        return (ScoreRow(**msgspec.json.decode(record)) for record in score_records(self._model, scores))
