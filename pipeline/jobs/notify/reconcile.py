"""Holds what a receiver has been told against the job's own state, since records expire and jobs start afresh."""

import time
from collections.abc import Iterator

import msgspec

from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.jobs.operating.episodes import EpisodeLog, LoggedEpisode
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS

# A record and the state that follows from it come by different topics, and a restarted job takes a moment to catch up.
_GRACE_SECONDS = 2 * HEARTBEAT_SECONDS - 1


class Reconciler:
    def __init__(self) -> None:
        self._differing: dict[str, float] = {}  # since when, by the episode's id

    def corrections(self, log: EpisodeLog, state: JobState, at_once: bool = False) -> Iterator[LoggedEpisode]:
        """Call it for each new state. It opens and clears episodes in `log` where the two have differed for a while."""
        held, now = {episode.record.id: episode for episode in state.episodes}, time.monotonic()
        self._differing = {each: self._differing.get(each, now) for each in held.keys() ^ log.open.keys()}
        for episode_id, since in sorted(self._differing.items()):
            if not at_once and now - since < _GRACE_SECONDS:
                continue
            if episode_id in held:
                yield log.reopen(held[episode_id])
                continue
            logged = log.open[episode_id]
            message = f"The job no longer holds this episode. It was: {logged.latest.message}"
            stamp = format_instant(logged.latest_ms)
            ending = msgspec.structs.replace(
                logged.latest, event="cleared", reason="stopped", time=stamp, message=message
            )
            yield log.append(ending)
