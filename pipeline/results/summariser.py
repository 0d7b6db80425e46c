"""Counts what the monitor gives, for a backtest's summary. It writes nothing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results.episodes import EpisodeTracker, TrackedEpisode
from stagewatch.pipeline.results.screen import SHOWN_EPISODES
from stagewatch.pipeline.results.summary import AcceptedChange, LineSummary, ModeSteps, Summary, Unused, Wear
from stagewatch.pipeline.results.verdict import BudgetCheck
from stagewatch.transforms.archives.tally import Tally

_DAY_MS = 86_400_000
_MOST_ACCEPTED = 1000


@dataclass
class _LineCounts:
    first: int
    last: int = 0
    steps: int = 0
    watched: int = 0
    signals: int = 0
    alarms: int = 0
    mode_steps: Counter[str] = field(default_factory=Counter)
    mode_alarms: Counter[str] = field(default_factory=Counter)
    stage_steps: Counter[str] = field(default_factory=Counter)
    moved: Floats | None = None


class Summariser:
    def __init__(self, model: PlantModel, labels: Sequence[Label] | None) -> None:
        self._model, self._period = model, model.layout.period_ms
        self.episodes = EpisodeTracker(self._period, keep=SHOWN_EPISODES)
        self._budget = BudgetCheck(labels, self._period, model.settings)
        self._lines: dict[str, _LineCounts] = {}
        self._accepted: list[AcceptedChange] = []

    def add(self, line: str, result: Result) -> set[str]:
        """Returns the episodes in `result` that began within a label."""
        if len(result.steps):
            self._add_steps(line, result)
        labelled = set()
        for alarm in result.alarms:
            episode = self.episodes.add(alarm)
            self._budget.add_record(episode)
            if episode.labelled:
                labelled.add(alarm.id)
            if alarm.reason == "accepted" and len(self._accepted) < _MOST_ACCEPTED:
                self._accepted.append(_accepted_change(episode))
        return labelled

    def summary(self, tally: Tally) -> Summary:
        lines = [self._line_summary(line, counts) for line, counts in sorted(self._lines.items())]
        steps = sum(line.steps for line in lines)
        latest = sorted((episode.latest for episode in self.episodes.open.values()), key=lambda each: each.line)
        return Summary(
            plant=self._model.layout.plant,
            model=self._model.id,
            period_seconds=self._period / 1000,
            start=format_instant(min(counts.first for counts in self._lines.values()) * self._period),
            end=format_instant(max(counts.last for counts in self._lines.values()) * self._period),
            steps=steps,
            process_episodes=sum(line.process_episodes for line in lines),
            data_episodes=sum(line.data_episodes for line in lines),
            trend_episodes=sum(line.trend_episodes for line in lines),
            open_at_end=len(self.episodes.open),
            episodes_per_day=sum(line.process_episodes + line.data_episodes for line in lines)
            * _DAY_MS
            / (steps * self._period),
            episodes_by_fault=self.episodes.by_fault,
            episodes_by_stage=self.episodes.by_stage,
            episodes_by_severity=self.episodes.by_severity,
            episodes_by_reason=dict(self.episodes.by_reason.most_common()),
            budget=self._budget.budget(),
            labels=self._budget.verdict(),
            accepted=sorted(self._accepted, key=lambda change: change.line),
            wearing=[Wear(each.id, each.line, each.variables[0]) for each in latest if each.category == "trend"],
            unused=Unused(_whole(tally.rows), _whole(tally.values), tally.lines()),
            lines=lines,
        )

    def _add_steps(self, line: str, result: Result) -> None:
        watched = ~np.isnan(np.fmax.reduce(result.statistics, axis=1))
        self._budget.add_steps(line, result, watched)
        counts = self._lines.get(line) or self._lines.setdefault(line, _LineCounts(int(result.steps[0])))
        counts.last = int(result.steps[-1])
        counts.steps += len(watched)
        counts.watched += int(np.count_nonzero(watched))
        counts.signals += int(np.count_nonzero(result.signal))
        counts.alarms += int(np.count_nonzero(result.alarm))
        for k, stage in enumerate(self._model.layout.stages):
            if stage.running_when:
                counts.stage_steps[stage.name] += int(np.isfinite(result.stage_scores[:, :, k]).any(axis=1).sum())
        if result.moved is not None:
            counts.moved = result.moved
        if result.modes is not None:
            for place, name in enumerate(self._model.for_line(line).mode_names):
                in_mode = result.modes == place
                counts.mode_steps[name] += int(np.count_nonzero(in_mode))
                counts.mode_alarms[name] += int(np.count_nonzero(in_mode & result.alarm))

    def _line_summary(self, line: str, counts: _LineCounts) -> LineSummary:
        model = self._model.for_line(line)
        moves = () if counts.moved is None else zip(self._model.layout.sensors, counts.moved.tolist(), strict=True)
        return LineSummary(
            line=line,
            start=format_instant(counts.first * self._period),
            end=format_instant(counts.last * self._period),
            steps=counts.steps,
            watched_steps=counts.watched,
            signal_steps=counts.signals,
            alarm_steps=counts.alarms,
            process_episodes=self.episodes.by_line[line, "process"],
            data_episodes=self.episodes.by_line[line, "data"],
            trend_episodes=self.episodes.by_line[line, "trend"],
            limits=dict(zip(model.chart_names, map(float, model.limits), strict=True)),
            modes={name: ModeSteps(steps, counts.mode_alarms[name]) for name, steps in counts.mode_steps.items()},
            moved={sensor.name: float(f"{move:.4g}") for sensor, move in moves if abs(move) > 0},
            stage_steps=dict(counts.stage_steps),
        )


def _accepted_change(episode: TrackedEpisode) -> AcceptedChange:
    last = episode.latest
    return AcceptedChange(
        episode=last.id,
        line=last.line,
        raised=episode.raised.time,
        accepted=last.time,
        variables=last.variables,
        labelled=episode.labelled,
    )


def _whole(counts: dict[str, int]) -> dict[str, int]:
    return {reason: int(count) for reason, count in counts.items() if count}
