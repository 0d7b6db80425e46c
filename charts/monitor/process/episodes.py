"""A line's process episodes: each fault is raised once, updated as it changes, and cleared by itself.

A signal is diagnosed for ten steps. Then its episode holds the sensors that it has moved, and the charts start afresh
from the fault's level, so that the next signal is news: a change in that fault, or another one.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Alarm, Reason
from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.diagnosis.contract import Cause, Diagnosis
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.diagnosis.sizes import matters
from stagewatch.charts.models import baseline
from stagewatch.charts.monitor.baselines import LEVELS, MODELS
from stagewatch.charts.monitor.off_scale import OffScale
from stagewatch.charts.monitor.process import clearing, repeats, tracking
from stagewatch.charts.monitor.process.departure import SHORTEST_MEAN, first_news
from stagewatch.charts.monitor.process.emitter import Emitter
from stagewatch.charts.monitor.process.episode import LOOKS, Episode, wandered
from stagewatch.charts.monitor.scoring import Scorer
from stagewatch.charts.monitor.trend.episodes import MOST_ACCEPTED, Trends

_SOONEST_LOOK, _LATEST_LOOK = 16, 512  # rows between routine looks


class Moment(NamedTuple):
    """The last row that was scored: its step, and the charts' statistics."""

    step: int
    statistics: Floats


class Episodes:
    """`open` and `accepted`, oldest first, and `passed` are all that it remembers.

    passed: for each sensor, the row of the last signal of an episode that had moved it and cleared by itself.
    """

    def __init__(
        self,
        scorer: Scorer,
        emitter: Emitter,
        trends: Trends,
        off_scale: OffScale,
        diagnose: Diagnosis,
        accept_steps: int | None,
        episodes: list[Episode],
        accepted: list[Episode],
        passed: dict[int, int],
    ) -> None:
        self._scorer, self._emitter, self._diagnose, self._accept_steps = scorer, emitter, diagnose, accept_steps
        self._trends, self.open, self.accepted = trends, episodes, accepted
        self._off_scale, self._passed = off_scale, passed
        self._refresh()

    @property
    def records(self) -> list[Alarm]:
        return [episode.record for episode in self.open if episode.record]

    def held_since(self, step: int) -> set[int]:
        """The sensors that are held by the episodes raised after this step."""
        recent = [each for each in self.open if each.record and each.raised_step > step]
        return {sensor for episode in recent for sensor in episode.held(self._scorer.mode)}

    def first_news(self, layers: Floats, shows: Flags) -> int:
        """The first of these new rows at which a followed episode needs a look, or else their number."""
        stop = len(layers)
        if self._followed:
            layers = np.concatenate([self._scorer.layers, layers])
        for episode, normals in self._followed:
            window, marks = clearing.window_of(self._scorer, episode, layers), shows if episode.record else shows.copy()
            stop = min(stop, first_news(window, self._scorer.row, WINDOW, normals, marks[: stop + 1]))
        return stop

    def attend(self, now: Moment, signal: bool) -> None:
        """Look at the row that was scored last."""
        row, diagnosing = self._scorer.row - 1, self.diagnosing
        for episode, normals in self._followed:
            window = clearing.window_of(self._scorer, episode, self._scorer.layers)
            if row >= episode.due_row or not first_news(window, row, WINDOW, normals, np.zeros(1, bool)):
                signal &= self._review(episode, now)
        if diagnosing and row >= diagnosing.due_row:
            self._revise(diagnosing, now)
        elif signal and not diagnosing:
            self._take_signal(now)
        self._refresh()

    def leave_mode(self) -> None:
        if self.diagnosing:
            self._settle(self.diagnosing)

    def enter_mode(self) -> None:
        for episode in self.open:
            episode.hold(self._scorer, self._readers(episode))
        self._refresh()

    def stop(self, step: int) -> None:
        """The plant has stopped. What was raised just before was the stop itself, and any other fault outlasts it."""
        for episode in reversed(self.open):
            if self._scorer.row - episode.first_row <= LOOKS[-1]:
                self._close(episode, step, "stopped")
        self._refresh()

    def pause(self, step: int, sensor: int | None) -> None:
        """Close every episode, or those whose first cause is this sensor."""
        for episode in reversed(self.open):
            for cause in episode.all_causes:
                if cause.variable == sensor:  # or else the others would be predicted from its last, wrong readings
                    self._scorer.replace_reading(sensor, tracking.measure(self._scorer, episode, cause).expected)
            if sensor in (None, episode.all_causes[0].variable):
                self._close(episode, step, "paused")
        self._refresh()

    def accept(self, episode_id: str, step: int) -> None:
        """An operator's acceptance, which moves the fitted levels too."""
        if not (episode := _with_id(self.open, episode_id)):
            raise InputError(f"no open process or trend episode has the id {episode_id!r}")
        if episode is self.diagnosing:
            self._settle(episode)
        self._trends.accept(episode_id, episode.variables, episode.held(self._scorer.mode), step)
        self._close(episode, step, "accepted")
        self._refresh()

    def undo(self, episode_id: str) -> bool:
        """Go back to the normal from before an accepted change, if one has this id."""
        if not (episode := _with_id(self.accepted, episode_id)):
            return False
        place = self.accepted.index(episode)
        self.accepted.remove(episode)
        episode.release(self._scorer, [*self.accepted[place:], *self.open])
        self._refresh()
        return True

    def _refresh(self) -> None:
        """Work out what follows from the episodes, which changes only when one of them does."""
        scorer = self._scorer
        self.diagnosing = next((episode for episode in self.open if episode.new_causes), None)
        self.pace: Ints = np.full(scorer.model.cascade.sensors, baseline.FROZEN if self.diagnosing else baseline.NORMAL)
        for episode in self.open:
            if episode is not self.diagnosing:
                self.pace[episode.held(scorer.mode)] = baseline.QUICK
        followed = [episode for episode in self.open if episode is not self.diagnosing]
        self._followed = [(episode, episode.normals(scorer, self.accepted)) for episode in followed]
        self.due_row = min((episode.due_row for episode in self.open), default=None)
        self.in_alarm = bool(self.records)

    def _causes(self, earlier: list[Cause]) -> list[Cause]:
        return self._diagnose(self._scorer.model, self._scorer.look(), earlier)

    def _take_signal(self, now: Moment) -> None:
        """A signal is a change in an open fault, an effect of one, or a new fault."""
        row, causes = self._scorer.row - 1, self._causes([])
        if causes and self._is_off_scale(causes[0]):
            return
        rival = causes[0].close_rival if causes else None
        suspects = {causes[0].variable, *([rival.variable] if rival else [])} if causes else set()
        owner = next((episode for episode in self.open if suspects & set(episode.variables)), None)
        recovering = [each for each in self.open if causes and each.nears_normal(self._scorer, causes[0])]
        if recovering and not owner:
            recovering[0].hold(self._scorer, [])
            self._scorer.reset_charts()
            return
        if not causes or (owner and owner.record):
            for episode in [owner] if owner else self.open:
                episode.changed_row = row
                episode.hold(self._scorer, [])
                for model in MODELS:  # it is less steady than it seemed
                    self._scorer.baselines().widen(model, episode.held(self._scorer.mode), 2)
            self._scorer.reset_charts()
            return
        owner = owner or next(
            (each for each in self.open if repeats.is_effect(self._scorer, each, causes[0].variable)), None
        )
        if not owner:
            self.open.append(owner := Episode(first_step=now.step, first_row=row, signal_row=row))
            interval = row - self._passed.get(causes[0].variable, -WINDOW)
            owner.counted = self._scorer.count(causes[0].variable)
            owner.off_delay = min(2 * interval, WINDOW - LOOKS[-1]) if interval < WINDOW else 0
        owner.signal_row = row
        self._diagnosed(owner, causes, now)
        if all(self._scorer.model.sizes.is_constant(cause.variable) for cause in causes):  # there is no more to learn
            self._settle(owner)

    def _is_off_scale(self, signal: Cause) -> bool:
        """Whether a sensor that moved alone is on another scale. If so, the others get their normal back."""
        episodes, mode = [*self.accepted, *self.open], self._scorer.mode
        for place, episode in enumerate(episodes):
            is_standing = episode in self.accepted or (episode.record and episode.record.fault == "sensor_bias")
            if is_standing and len(episode.causes) == 1 and self._off_scale.explains(signal, episode.causes[0]):
                episode.release(self._scorer, episodes[place + 1 :])
                episode.normal = {mode: {j: self._scorer.baselines().normal(j) for j in episode.variables}}
                self._scorer.reset_charts()
                return True
        return False

    def _revise(self, episode: Episode, now: Moment) -> None:
        self._diagnosed(episode, self._causes(episode.new_causes), now)
        if self._scorer.row - 1 >= episode.signal_row + LOOKS[-1]:
            self._settle(episode)
            if episode.creeping:
                self._close(episode, now.step, "accepted")
            else:
                self._review(episode, now)

    def _diagnosed(self, episode: Episode, causes: list[Cause], now: Moment) -> None:
        age, model = self._scorer.row - 1 - episode.signal_row, self._scorer.model
        told = {variable for other in self.open if other.record for variable in other.variables}
        episode.new_causes = [cause for cause in causes if cause.variable not in told] or episode.new_causes or causes
        episode.due_row = episode.signal_row + next((look for look in LOOKS if look > age), LOOKS[-1])
        if not episode.record:
            mattering = [cause for cause in episode.new_causes if matters(model, cause)]
            episode.returning = all(repeats.is_return(self._scorer, self.accepted, cause) for cause in mattering)
            episode.creeping = bool(mattering) and all(
                repeats.is_creep(self._scorer, self._trends, episode, cause) for cause in mattering
            )
        self._emitter.tell(episode, now.step, now.statistics)

    def _settle(self, episode: Episode) -> None:
        """End a diagnosis, and follow its causes from here on."""
        scorer, new = self._scorer, episode.new_causes
        episode.causes, episode.new_causes = episode.all_causes, []
        for other in self.open:  # a quiet episode gives up what has turned out to be part of a larger fault
            if other is not episode and not other.record and set(other.variables) <= set(episode.variables):
                other.due_row = scorer.row
        episode.length = episode.length or clearing.first_length(scorer, new)
        episode.changed_row, episode.due_row = scorer.row - 1, scorer.row
        episode.hold(scorer, sorted({*self._readers(episode), *tracking.moved(scorer, SHORTEST_MEAN)}))
        tracking.take_noise(scorer, episode, LOOKS[-1] // 2)
        for cause, level in zip(
            episode.causes, clearing.departures(self._scorer, episode, self.accepted)[1], strict=True
        ):
            if any(cause is each for each in new):
                cause.diagnosed = cause.shift
                cause.furthest = level if abs(level) > abs(cause.shift) else cause.shift
        scorer.reset_charts()

    def _readers(self, episode: Episode) -> list[int]:
        return np.flatnonzero(self._scorer.model.readers[:, episode.variables].any(axis=1)).tolist()

    def _review(self, episode: Episode, now: Moment) -> bool:
        """Follow a diagnosed fault. False if that has ended it."""
        scorer, row = self._scorer, self._scorer.row - 1
        back, levels = clearing.departures(self._scorer, episode, self.accepted)
        if all(normal is not None for normal in back) and row >= episode.changed_row + episode.off_delay:
            self._close(episode, now.step, "normal", self._return_to(episode, back))
            return False
        if tracking.follow(scorer, episode, levels):
            episode.grown_step, episode.changed_row = now.step, row
        episode.creeping = False
        episode.returning &= row < episode.signal_row + LOOKS[-1] + episode.length
        self._emitter.tell(episode, now.step, now.statistics)
        if row >= episode.due_row:
            is_fixed = not any(scorer.model.levels.wander.rate[j] for j in episode.variables)
            if row > episode.signal_row + LOOKS[-1] and is_fixed and episode.causes[0].fault != "spike":
                episode.length = max(episode.length, clearing.length_needed(scorer, episode))
            # A fault that holds still needs fewer looks, unless each must allow for more wander.
            still = row - max(episode.changed_row, episode.record_row) if is_fixed else 0
            episode.due_row = row + min(max((row - episode.signal_row) // 4, still, _SOONEST_LOOK), _LATEST_LOOK)
        if self._accept_steps:
            # A quarter of the age, since a steady ramp takes ever longer to grow by a share.
            since = episode.raised_step if episode.record else episode.first_step
            still = max(self._accept_steps // 2, (now.step - since) // 4)
            if episode.causes[0].fault == "drift" and self._trends.names(episode.variables[0]):
                still = 0  # its trend follows it from here on
            wait = max(since + self._accept_steps, episode.grown_step + still) - now.step
            readings = scorer.count(episode.causes[0].variable) - episode.counted
            if wait <= 0 and (readings >= SHORTEST_MEAN or not scorer.model.cascade.held[episode.causes[0].variable]):
                has_ended = clearing.has_just_ended(scorer, episode, self._accept_steps)
                self._close(episode, now.step, "normal" if has_ended else "accepted")
                return False
            episode.due_row = min(episode.due_row, row + wait) if wait > 0 else episode.due_row
        return True

    def _return_to(self, episode: Episode, back: list[np.ndarray | None]) -> dict[int, list[float]]:
        """How much less certain each held sensor's baselines have grown, now that the plant is `back` to these normals.

        Where one is an earlier normal than the episode's own, the levels have to be found again.
        """
        scorer, own = self._scorer, episode.normal[self._scorer.mode]
        normals = [normal for normal in back if normal is not None]
        if any(each["level"][LEVELS] != own[int(each["sensor"])][LEVELS][baseline.LEVEL] for each in normals):
            self.accepted[:] = [old for old in self.accepted if not set(old.variables) & set(episode.variables)]
            return dict.fromkeys(own, [baseline.UNKNOWN] * len(MODELS))
        return {sensor: wandered(scorer.model, sensor, scorer.row - episode.first_row) for sensor in own}

    def _keep_what_lasts(self, episode: Episode) -> list[int]:
        """Size the causes as they are now, and drop those that have passed, whose sensors it returns."""
        passed = []
        for cause, back, level in zip(
            episode.causes, *clearing.departures(self._scorer, episode, self.accepted), strict=True
        ):
            if back is not None:
                passed.append(cause.variable)
            if cause.fault != "variance" and np.isfinite(level):
                cause.shift = level
        episode.causes = [cause for cause in episode.causes if cause.variable not in passed] or episode.causes
        return passed

    def _close(self, episode: Episode, step: int, reason: Reason, wander: dict[int, list[float]] | None = None) -> None:
        later = self.open[self.open.index(episode) + 1 :]
        self.open.remove(episode)
        passed = self._keep_what_lasts(episode) if reason == "accepted" else []
        self._emitter.clear(episode, step, reason, reason == "accepted" and self._trends.names(episode.variables[0]))
        if reason == "accepted":
            # Fewer readings would take the jump itself for noise, and leave the sensor half blind for long.
            rows = min(episode.length, self._scorer.row - episode.changed_row)
            tracking.take_noise(self._scorer, episode, rows if rows >= SHORTEST_MEAN else 0, passed)
            self.accepted[:] = [*self.accepted, *([episode] if episode.record else [])][-MOST_ACCEPTED:]
        else:
            episode.release(self._scorer, later, wander)
            if reason == "normal" and episode.record:
                episode.widen(self._scorer)
                self._passed.update(dict.fromkeys(episode.held(self._scorer.mode), episode.signal_row))
            if episode.new_causes or not any(other.new_causes for other in self.open):
                self._scorer.reset_charts()


def _with_id(episodes: list[Episode], episode_id: str) -> Episode | None:
    return next((episode for episode in episodes if episode.record and episode.record.id == episode_id), None)
