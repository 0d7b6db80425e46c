"""Scoring rows up to the next one that an episode must see.

A look at an episode changes how the rows after it are scored. So rows are scored ahead in the hope that nothing
happens, and where something does, they are scored again from a snapshot up to that row.
"""

from collections.abc import Callable
from math import isqrt
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.models.modes import UNKNOWN_MODE
from stagewatch.charts.monitor.off_scale import OffScale
from stagewatch.charts.monitor.process.episodes import Episodes, Moment
from stagewatch.charts.monitor.scoring import ONE_LINE, Scored, Scorer, remember
from stagewatch.charts.monitor.trend.episodes import Trends

_PASS_ROWS = 150  # as many are scored in the time that a pass costs besides


class Output(NamedTuple):
    """The arrays of a `Result`. `statistics` and `stage_scores` have the rows last.

    evidence: (3, rows, watched sensors), where it is wanted: the residuals, the errors from the fitted levels in the
    sensors' units, and their spread.
    """

    signal: Flags
    alarm: Flags
    statistics: Floats
    stage_scores: Floats
    modes: Ints | None
    unwatched: Ints
    evidence: Floats | None

    @classmethod
    def empty(cls, model: LineModel, rows: int, evidence: bool) -> "Output":
        charts, sensors, stages = len(model.limits), model.screen.bounds[-1], len(model.screen.bounds) - 1
        return cls(
            signal=np.empty(rows, bool),
            alarm=np.empty(rows, bool),
            statistics=np.empty((charts, rows), np.float32),
            stage_scores=np.empty((charts, stages, rows), np.float32),
            modes=np.full(rows, UNKNOWN_MODE) if model.modes.several else None,
            unwatched=np.zeros(rows, np.int8),
            evidence=np.full((3, rows, sensors), np.nan) if evidence else None,
        )

    def between(self, start: int, end: int) -> "Output":
        part = slice(start, end)
        modes = None if self.modes is None else self.modes[part]
        evidence = None if self.evidence is None else self.evidence[:, part]
        scores = self.statistics[:, part], self.stage_scores[:, :, part]
        return Output(self.signal[part], self.alarm[part], *scores, modes, self.unwatched[part], evidence)


class Detector:
    """Fills an `Output`. `after_look` is called with the step of each look at the episodes."""

    def __init__(
        self, scorer: Scorer, episodes: Episodes, trends: Trends, off_scale: OffScale, after_look: Callable[[int], None]
    ) -> None:
        self._scorer, self._episodes, self._trends, self._after_look = scorer, episodes, trends, after_look
        self._off_scale = off_scale
        self._calm = 2**18  # rows without news; each piece of news halves what came before it

    def stop(self, step: int, out: Output) -> None:
        """Take rows at which the plant is stopped."""
        if self._episodes.open:
            self._episodes.stop(step)
            self._after_look(step)
        self.skip(out)

    def skip(self, out: Output) -> None:
        """Take rows that no model can judge."""
        self._enter(self._scorer.mode)
        self._leave_unscored(out)

    def run(self, mode: int, readings: Readings, given: Flags, out: Output) -> None:
        """Take rows of one mode, which are all judged or all not. Only `given` rows can raise a signal."""
        if mode != self._scorer.mode:
            self._enter(mode)
        if not readings.judged[0]:
            readings.values[:, self._off_scale.sensors] = np.nan
            self._scorer.follow(readings, self._episodes.pace)
            self._leave_unscored(out)
            return
        start, count, episodes = 0, len(given), self._episodes
        while start < count:
            # Longer passes are fewer, but more is scored twice where there is news. This balances the two.
            end = min(start + isqrt(_PASS_ROWS * self._calm), count)
            if episodes.due_row is not None:
                end = min(end, start + max(episodes.due_row - self._scorer.row, 0) + 1)
            if hidden := self._off_scale.sensors:
                end = start + self._off_scale.hide(readings.values[start:end])
                if hidden != self._off_scale.sensors:
                    self._after_look(int(readings.steps[start]))
            if end - start == count:
                start += self._run_ahead(readings, given, out)
            else:
                start += self._run_ahead(readings.between(start, end), given[start:end], out.between(start, end))

    def _enter(self, mode: int) -> None:
        self._episodes.leave_mode()
        self._scorer.enter(mode)
        self._episodes.enter_mode()

    def _leave_unscored(self, out: Output) -> None:
        out.statistics[:], out.stage_scores[:] = np.nan, np.nan
        out.alarm[:] |= self._episodes.in_alarm

    def _run_ahead(self, readings: Readings, given: Flags, out: Output) -> int:
        """Score these rows up to the first that needs a look, and return how many were taken."""
        scorer, episodes, count = self._scorer, self._episodes, len(given)
        snapshot = scorer.snapshot() if count > 1 else {}
        scored = scorer.score(readings, episodes.pace)
        shows, first = _above(scored.statistics, scorer.line.limits, given)
        news = count if episodes.diagnosing else first
        if episodes.open:
            news = min(news, episodes.first_news(scored.layers(slice(news + 1)), shows[: news + 1]))
        if news + 1 < count:
            scorer.rewind(snapshot)
            readings, out = readings.between(0, news + 1), out.between(0, news + 1)
            scored = scorer.score(readings, episodes.pace)
        taken = len(readings.steps)
        self._keep(scored, readings, out)
        out.signal[:] |= shows[:taken]
        self._calm = (self._calm + taken) // (2 if news < count else 1) + 1
        if episodes.in_alarm:
            out.alarm[:-1] = True
        if news < count or (episodes.due_row is not None and scorer.row > episodes.due_row):
            now = Moment(int(readings.steps[-1]), scored.statistics[:, -1])
            episodes.attend(now, signal=first == taken - 1)
            self._after_look(now.step)
        out.alarm[-1] |= episodes.in_alarm
        return taken

    def _keep(self, scored: Scored, readings: Readings, out: Output) -> None:
        """These rows are final."""
        scorer, (_, errors, _, values) = self._scorer, scored.sources
        out.statistics[:], out.stage_scores[:] = scored.statistics, scored.stage_scores
        remember(tuple(scorer.parts["recent"].values()), ONE_LINE, readings.steps, scored.sources)
        self._trends.take(scorer.trend_rows(readings.steps, scored), None if out.evidence is None else out.evidence[1])
        if out.evidence is not None:
            scale, stray = scorer.model.levels.scale, scorer.line.trend.deviation
            out.evidence[0] = np.where(np.isnan(values[:, : len(scale)]), np.nan, scored.residuals)
            out.evidence[1] = errors * scale - out.evidence[1]
            out.evidence[2] = np.sqrt(scale**2 * (1 + scored.variances) + stray**2)


@kernel
def _above(statistics: Floats, limits: Floats, given: Flags) -> tuple[Flags, int]:
    """The rows at which some chart is over its limit, and the first of them, or else the number of rows."""
    above = np.zeros(len(given), np.bool_)
    for i in range(len(limits)):
        for t in range(len(given)):
            above[t] |= given[t] & (statistics[i, t] > limits[i])
    for t in range(len(given)):
        if above[t]:
            return above, t
    return above, len(given)
