"""Judges a backtest as it runs: how often and how long the monitor was in alarm while the plant was healthy."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import pdtrc

from stagewatch.charts.core.arrays import Flags, Ints
from stagewatch.charts.core.layout import FitSettings
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results.episodes import STANDING_MS, TrackedEpisode
from stagewatch.pipeline.results.matching import GRACE_STEPS, LabelMatcher
from stagewatch.pipeline.results.sentences import UNWATCHED_REASONS
from stagewatch.pipeline.results.summary import SIGNIFICANCE, Budget, Verdict

CLEARING_STEPS = 100  # the longest that an episode may take to clear once its fault has ended
MOST_ALARM_SHARE = 0.05  # over an hour a day, by when an open alarm is no longer news


def chance_of(count: int, allowed: float) -> float:
    """Of so many false alarms or more, where the budget allows `allowed` on average."""
    return float(pdtrc(count - 1, allowed)) if count else 1.0


@dataclass
class _HealthyClock:
    """Counts one line's healthy steps. Records follow their block of steps, so only the latest block is kept."""

    earlier: int = 0
    latest: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    in_alarm: bool = False

    @property
    def total(self) -> int:
        return self.earlier + len(self.latest)

    def before(self, step: int) -> int:
        return self.earlier + int(np.searchsorted(self.latest, step))


class BudgetCheck:
    def __init__(self, labels: Sequence[Label] | None, period_ms: int, settings: FitSettings) -> None:
        self._labelled = labels is not None
        self._period, self._settings = period_ms, settings
        self._matcher = LabelMatcher(labels or (), period_ms)
        self._clocks: dict[str, _HealthyClock] = defaultdict(_HealthyClock)
        self._open: dict[str, tuple[_HealthyClock, int]] = {}  # with the clock's count when each was raised
        self._longest: tuple[int, str] = (0, "")
        self._signal_steps = 0
        self._alarm_steps = 0
        self._clearing_steps = 0
        self._unlabelled = 0

    def add_steps(self, line: str, result: Result, watched: Flags) -> None:
        steps, alarm, clock = result.steps, result.alarm, self._clocks[line]
        healthy, clearing = watched.copy(), np.zeros_like(watched)
        for case in self._matcher.overlapping(line, steps[0] - CLEARING_STEPS, steps[-1]):
            after = case.last + 1 + np.array([0, GRACE_STEPS, CLEARING_STEPS])
            start, end, grace, cleared = np.searchsorted(steps, [case.first, *after])
            if end > start:
                if not case.steps:
                    case.already_in_alarm = bool(alarm[start] and (alarm[start - 1] if start else clock.in_alarm))
                case.steps += int(end - start)
                case.signals += int(np.count_nonzero(result.signal[start:end]))
                codes = np.zeros(end - start, np.int8) if result.unwatched is None else result.unwatched[start:end]
                for code, count in enumerate(np.bincount(codes[~watched[start:end]]).tolist()):
                    case.unwatched[UNWATCHED_REASONS[code] or "no usable readings"] += count
            healthy[start:grace] = False
            clearing[grace:cleared] = True
        self._signal_steps += int(np.count_nonzero(healthy & result.signal))
        self._alarm_steps += int(np.count_nonzero(healthy & alarm))
        self._clearing_steps += int(np.count_nonzero(healthy & alarm & clearing))
        clock.earlier = clock.total
        clock.latest = steps[healthy]
        clock.in_alarm = bool(alarm[-1])

    def add_record(self, episode: TrackedEpisode) -> None:
        """Take in the episode's latest record."""
        self._matcher.add(episode)
        alarm = episode.latest
        if not episode.is_process:
            return
        clock = self._clocks[alarm.line]
        now = clock.before(episode.latest_ms // self._period)
        self._unlabelled += alarm.event == "raised" and not episode.labelled
        _, raised = self._open.setdefault(alarm.id, (clock, now))
        if not episode.is_open:
            del self._open[alarm.id]
            self._longest = max(self._longest, (now - raised, alarm.id))

    def budget(self) -> Budget:
        healthy, step_seconds = sum(clock.total for clock in self._clocks.values()), self._period / 1000
        allowed = healthy * self._period / self._settings.false_alarm_every_ms
        chance = chance_of(self._unlabelled, allowed)
        still_open = ((clock.total - raised, name) for name, (clock, raised) in self._open.items())
        longest, longest_id = max([self._longest, *still_open])
        allowed_length = max(STANDING_MS, self._settings.accept_after_ms or 0) // self._period + CLEARING_STEPS
        # One brief episode is no evidence against a short run, nor is the time that a real fault's takes to clear.
        allowed_steps = max(MOST_ALARM_SHARE * healthy, CLEARING_STEPS) + self._clearing_steps
        too_long = self._alarm_steps > allowed_steps or longest > allowed_length
        return Budget(
            false_alarm_every_seconds=self._settings.false_alarm_every_ms / 1000,
            healthy_seconds=healthy * self._period / 1000,
            allowed=allowed,
            unlabelled_episodes=self._unlabelled,
            p_value=chance,
            within_budget=(chance >= SIGNIFICANCE and not too_long) if self._labelled else None,
            signal_share=self._signal_steps / healthy if healthy else None,
            alarm_share=self._alarm_steps / healthy if healthy else None,
            allowed_alarm_share=min(1.0, allowed_steps / healthy) if healthy else None,
            longest_episode=longest_id if longest else None,
            longest_episode_seconds=longest * step_seconds,
            allowed_episode_seconds=allowed_length * step_seconds,
            too_long_in_alarm=too_long,
        )

    def verdict(self) -> Verdict | None:
        return self._matcher.verdict(self._unlabelled) if self._labelled else None
