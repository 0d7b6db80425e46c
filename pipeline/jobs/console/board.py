"""All that the console knows of the plant. One thread fills it and others show it, so both hold its `lock`."""

import threading
from collections.abc import Iterable, Sequence

from stagewatch.charts.core.layout import Layout, default_max_silence
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.cases.store import CaseStore
from stagewatch.pipeline.jobs.console.readings import RecentReadings
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.plots import PlotRecord
from stagewatch.transforms.core.state import JobState, OpenEpisode
from stagewatch.transforms.core.status import Receipt

_MOST_COMMANDS = 100


class Board:
    """What is open, paused and not watched is the job's `state` alone. `cases` holds the past, and the notes.

    warnings: why the state may not be the present one. version: changes whenever there is something new to show.
    is_keeping: whether episodes are reaching `cases`.
    receipts: the latest commands' by id, with a refusal standing over an application on another line.
    """

    def __init__(self, layout: Layout, cases: CaseStore, zone: str = "UTC", max_silence_ms: int | None = None) -> None:
        self.layout, self.cases, self.zone = layout, cases, zone
        self.max_silence_ms = max_silence_ms or default_max_silence(layout.period_ms)
        self.lock = threading.Lock()
        self.state: JobState | None = None
        self.open: dict[str, OpenEpisode] = {}
        self.warnings: Sequence[str] = ["The console is still reading what the job has published."]
        self.version = 0
        self.is_keeping = True
        self.readings = RecentReadings(layout, self.max_silence_ms)
        self.receipts: dict[str, Receipt] = {}

    def take(self, news: Iterable[object], state: JobState | None, warnings: Sequence[str]) -> None:
        """Of the `news`, it takes receipts and live readings."""
        with self.lock:
            for item in news:
                self.version += 1
                if isinstance(item, PlotRecord) and item.episode is None:
                    self.readings.add(item)
                elif isinstance(item, Receipt):
                    self._receive(item)
            self.version += (state is not None and state is not self.state) or warnings != self.warnings
            if state and state is not self.state:
                self.open = {episode.record.id: episode for episode in state.episodes}
            self.state, self.warnings = state or self.state, warnings

    def time_on(self, line: str | None = None) -> int:
        """By the stamps of a line, or of the latest line. It runs on with the job's clock when its readings stop."""
        if self.state is None:
            return wall_clock()
        heartbeat, lines = self.state.heartbeat, self.state.lines
        beat, started = parse_instant(heartbeat.time), parse_instant(heartbeat.started)
        chosen = [lines[line]] if line in lines else lines.values()
        times = (own.last_step + max(0, beat - (own.closed_at or started)) for own in chosen if own.last_step)
        return max(times, default=beat)

    def _receive(self, receipt: Receipt) -> None:
        command = receipt.command
        if command.id not in self.receipts or receipt.outcome == "refused":
            self.receipts[command.id] = receipt
        if len(self.receipts) > _MOST_COMMANDS:
            del self.receipts[next(iter(self.receipts))]
