"""Gathers what the page shows while the backtest runs. Memory is constant for each line, however long the archive."""

from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from stagewatch.charts.core.alarms import SEVERITIES, Alarm
from stagewatch.charts.core.layout import default_max_silence
from stagewatch.charts.core.times import wall_time
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.report import payload
from stagewatch.pipeline.report.clip_file import ClipFile
from stagewatch.pipeline.report.clips import Clip, Clipper
from stagewatch.pipeline.report.label_windows import LabelWindows
from stagewatch.pipeline.report.quality import Quality
from stagewatch.pipeline.report.shortlist import Shortlist
from stagewatch.pipeline.report.timeline import ScoreTimeline
from stagewatch.pipeline.web.history import LineHistory

DAY_MS = 86_400_000
SENSOR_LIMIT = 5.0  # the standardised residual from which a sensor's row of the heat map is coloured
# The plotting library takes 2 MB of the page's 10, and these most of the rest.
TIMELINE_CELLS = 300_000  # of 3 bytes
READING_CELLS = 90_000  # of 27 bytes
_PERIODS = 5000
_ROW_BYTES = 800_000
_DETAIL_BYTES = 1_800_000
_LABEL_BYTES = 1_300_000
_RECENT_CELLS = 500_000


class ReportContents:
    """`rows` and `details` hold the JSON of the episodes that matter most. The counters cover all episodes.

    timelines: as multiples of the limit, each chart, each stage under its highest chart, and perhaps each sensor.
    by_stage: the episodes that began in each stage. still_open: the last record of each that never ended.
    """

    def __init__(
        self, model: PlantModel, clip_path: Path, labels: Sequence[Label] | None = None, zone: str = "UTC"
    ) -> None:
        self.model, self.layout, self.zone = model, model.layout, zone
        self.charts = next(iter(model.lines.values())).chart_names
        self.timelines: dict[str, ScoreTimeline] = {}
        self.histories: dict[str, LineHistory] = {}
        self.labels = LabelWindows(self.layout, labels or (), _LABEL_BYTES)
        self.quality = Quality(len(self.layout.sensors))
        self.rows, self.details = Shortlist(_ROW_BYTES), Shortlist(_DETAIL_BYTES)
        self.by_day: Counter[tuple[int, str]] = Counter()
        self.by_sensor: Counter[tuple[str, str]] = Counter()
        self.by_stage: Counter[str] = Counter()
        self.still_open: list[Alarm] = []
        self.most_severe: Clip | None = None
        self._sensors = len(self.layout.sensors)
        self.by_sensor_too = len(self.layout.stages) == 1  # a heat map of one stage would not say where
        self._width = len(self.charts) + len(self.layout.stages) + self._sensors * self.by_sensor_too
        self._clippers: dict[str, Clipper] = {}
        self._file = ClipFile(clip_path, self.layout.period_ms)

    @property
    def score_buckets(self) -> int:
        """How many buckets of time a line's share of the page holds, for scores."""
        return min(4096, max(64, TIMELINE_CELLS // (self._width * len(self.timelines))))

    @property
    def reading_buckets(self) -> int:
        return min(2048, max(24, READING_CELLS // (self._sensors * len(self.timelines))))

    @property
    def periods(self) -> int:
        return max(16, _PERIODS // len(self.timelines))

    def add(self, line: str, result: Result, labelled: Collection[str]) -> None:
        if not len(result.steps):
            return
        fitted, evidence, period = self.model.for_line(line), result.evidence, self.layout.period_ms
        assert evidence is not None
        limits = fitted.limits.astype(np.float32)
        if line not in self.timelines:
            self.timelines[line] = ScoreTimeline(self._width)
            self.histories[line] = LineHistory(self._sensors, default_max_silence(period) // period)
            self._clippers[line] = Clipper(self.layout, limits)
        ratios = [result.statistics / limits, np.fmax.reduce(result.stage_scores / limits[:, None], axis=1)]
        if self.by_sensor_too:
            ratios.append(np.abs(evidence.residuals) / SENSOR_LIMIT)
        self.timelines[line].add(result.steps, np.hstack(ratios), self.score_buckets)
        history = self.histories[line]
        history.readings.add(result.steps, evidence.values, evidence.expected, evidence.spread, self.reading_buckets)
        history.note_periods(result.steps, result.modes, fitted.mode_names, result.unwatched, self.periods)
        history.note_levels(result.moved, evidence.spread)
        self.labels.add(line, result.steps, evidence)
        self.quality.add(evidence.values, evidence.residuals, result.alarm)
        keep = min(200, max(32, _RECENT_CELLS // (self._sensors * len(self.timelines))))
        for clip in self._clippers[line].add(result, labelled, keep):
            self._keep(clip)

    def finish(self) -> None:
        for clipper in self._clippers.values():
            for clip in clipper.finish():
                self._keep(clip)
        self.labels.finish()
        self._file.close()

    def _keep(self, clip: Clip) -> None:
        self._file.add(clip)
        alarm, urgency = clip.diagnosis, _urgency(clip)
        self.by_day[wall_time(clip.first_step * self.layout.period_ms, self.zone) // DAY_MS, alarm.category] += 1
        self.by_stage.update(stage.name for stage in alarm.stages[:1])
        self.by_sensor.update((variable.name, alarm.category) for variable in alarm.variables)
        if clip.cleared_step is None:
            self.still_open.append(clip.records[-1].alarm)
        if self.most_severe is None or urgency > _urgency(self.most_severe):
            self.most_severe = clip
        # A labelled fault has its label's plots to fall back on. A false alarm has nothing else to explain it.
        is_process, is_trend = alarm.category == "process", alarm.category == "trend"
        listing, plotting = (clip.labelled or is_trend, is_process), (is_process and not clip.labelled, is_trend)
        self.rows.offer((listing, urgency), alarm.id, lambda: payload.row(clip, self.layout))
        self.details.offer((plotting, urgency), alarm.id, lambda: payload.detail(clip, self.layout))


def _urgency(clip: Clip) -> tuple[int, bool, bool, float, int]:
    """The most severe first, and then process episodes, those still open, the highest score and the earliest."""
    is_process, is_open = clip.diagnosis.category == "process", clip.cleared_step is None
    return SEVERITIES.index(clip.severity), is_process, is_open, clip.peak, -clip.first_step
