"""A line's process episodes: each fault is raised once, updated as it changes, and cleared by itself.

A signal is diagnosed for ten steps. Then its episode holds the sensors that it has moved, and the charts start afresh
from the fault's level, so that the next signal is news: a change in that fault, or another one.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Alarm, Reason
from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.diagnosis.contract import VARIANCE as NOISE
from stagewatch.charts.diagnosis.contract import Cause, Diagnosis
from stagewatch.charts.diagnosis.pursuit import WINDOW
from stagewatch.charts.diagnosis.sizes import matters
from stagewatch.charts.fitted.line import MEAN_LENGTHS
from stagewatch.charts.models import baseline
from stagewatch.charts.monitor.baselines import LEVELS, MODELS
from stagewatch.charts.monitor.process import tracking
from stagewatch.charts.monitor.process.departure import TOLERANCE, Window, departure, distance, first_news
from stagewatch.charts.monitor.process.emitter import Emitter
from stagewatch.charts.monitor.process.episode import Episode, wandered
from stagewatch.charts.monitor.scoring import Scorer
from stagewatch.charts.monitor.trend.episodes import MOST_ACCEPTED, Trends

_LOOKS = (2, 5, 10)  # rows after a signal at which its diagnosis is revised
_SPREADING_ROWS = 40  # for so long after a fault has changed, what it reaches next belongs to it
_SHORTEST_MEAN = 8  # readings, so that a single one ends no episode
_CLEAR_Z = 8.0  # a fault is followed on as many readings as give it this z, so that noise does not end it
_FOLLOWING_ROWS = 16, 512  # the least and the most between routine looks, which are a quarter of the age apart
_UNDONE = 0.3, 1.6  # the shares of an accepted move between which a move the other way may be its return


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
        diagnose: Diagnosis,
        accept_steps: int | None,
        episodes: list[Episode],
        accepted: list[Episode],
        passed: dict[int, int],
    ) -> None:
        self._scorer, self._emitter, self._diagnose, self._accept_steps = scorer, emitter, diagnose, accept_steps
        self._trends, self.open, self.accepted = trends, episodes, accepted
        self._passed = passed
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
            window, marks = self._window(episode, layers), shows if episode.record else shows.copy()
            stop = min(stop, first_news(window, self._scorer.row, WINDOW, normals, marks[: stop + 1]))
        return stop

    def attend(self, now: Moment, signal: bool) -> None:
        """Look at the row that was scored last."""
        row, diagnosing = self._scorer.row - 1, self.diagnosing
        for episode, normals in self._followed:
            window = self._window(episode, self._scorer.layers)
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
            if self._scorer.row - episode.first_row <= _LOOKS[-1]:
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
        self._close(episode, step, "accepted")
        self._trends.accept(episode_id, episode.variables, episode.held(self._scorer.mode), step)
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

    def _window(self, episode: Episode, layers: Floats) -> Window:
        scorer = self._scorer
        return Window(layers, scorer.row - WINDOW, scorer.first_row, episode.length, scorer.model.spread_by_count)

    def _causes(self, earlier: list[Cause]) -> list[Cause]:
        return self._diagnose(self._scorer.model, self._scorer.look(), earlier)

    def _take_signal(self, now: Moment) -> None:
        """A signal is a change in an open fault, an effect of one, or a new fault."""
        row, causes = self._scorer.row - 1, self._causes([])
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
        owner = owner or next((each for each in self.open if self._reaches(each, causes[0].variable)), None)
        if not owner:
            self.open.append(owner := Episode(first_step=now.step, first_row=row, signal_row=row))
            interval = row - self._passed.get(causes[0].variable, -WINDOW)
            owner.counted = self._scorer.count(causes[0].variable)
            owner.off_delay = min(2 * interval, WINDOW - _LOOKS[-1]) if interval < WINDOW else 0
        owner.signal_row = row
        self._diagnosed(owner, causes, now)
        if all(self._scorer.model.sizes.is_constant(cause.variable) for cause in causes):  # there is no more to learn
            self._settle(owner)

    def _reaches(self, episode: Episode, sensor: int) -> bool:
        """Whether a signal in this sensor is an effect of the episode's fault."""
        scorer, row = self._scorer, self._scorer.row - 1
        if not episode.record:
            return False
        unread = np.isnan(scorer.layers[-_SPREADING_ROWS:, LEVELS, episode.variables]).sum(axis=0) >= _SHORTEST_MEAN
        # A fault that has been growing for long may pause for long.
        pause = max(_SPREADING_ROWS, (episode.changed_row - episode.first_row) // 2)
        is_spreading = row - episode.changed_row <= pause
        if sensor in episode.held(scorer.mode) and (is_spreading or unread.any()):
            return True
        return is_spreading and bool(scorer.model.effects[sensor, episode.variables].any())

    def _revise(self, episode: Episode, now: Moment) -> None:
        self._diagnosed(episode, self._causes(episode.new_causes), now)
        if self._scorer.row - 1 >= episode.signal_row + _LOOKS[-1]:
            self._settle(episode)
            if episode.creeping:
                self._close(episode, now.step, "accepted")
            else:
                self._review(episode, now)

    def _diagnosed(self, episode: Episode, causes: list[Cause], now: Moment) -> None:
        age, model = self._scorer.row - 1 - episode.signal_row, self._scorer.model
        told = {variable for other in self.open if other.record for variable in other.variables}
        episode.new_causes = [cause for cause in causes if cause.variable not in told] or episode.new_causes or causes
        episode.due_row = episode.signal_row + next((look for look in _LOOKS if look > age), _LOOKS[-1])
        if not episode.record:
            mattering = [cause for cause in episode.new_causes if matters(model, cause)]
            episode.returning = all(self._undoes(cause) for cause in mattering)
            episode.creeping = bool(mattering) and all(self._creeps(episode, cause) for cause in mattering)
        self._emitter.tell(episode, now.step, now.statistics)

    def _creeps(self, episode: Episode, cause: Cause) -> bool:
        """Whether the baselines have only fallen a little behind an open trend, or its sensor has been mended."""
        scorer, j = self._scorer, cause.variable
        if cause.fault in ("spike", "variance") or not (trend := self._trends.foresee(j)):
            return False
        scale, baselines = scorer.model.levels.scale[j], scorer.baselines()
        move, noise = tracking.measure(scorer, episode, cause).level, TOLERANCE * scale * baselines.noise(LEVELS)[j]
        level = baselines.levels(LEVELS)[j] * scale + move - trend.offset
        is_foreseen = abs(level - trend.level) < max(abs(move) / 2, noise) and abs(move) < max(abs(level) / 2, noise)
        return bool(is_foreseen and not tracking.jumped(scorer, cause)) or abs(level) < min(trend.limit, abs(move)) / 2

    def _undoes(self, cause: Cause) -> bool:
        """Whether this cause takes back its sensor's last accepted move, unless that has faded away since."""
        scorer, sensor = self._scorer, cause.variable
        last = next((episode for episode in reversed(self.accepted) if sensor in episode.variables), None)
        if not last or not (move := last.causes[last.variables.index(sensor)].shift):
            return False
        if before := last.normal.get(scorer.mode, {}).get(sensor):
            standing = scorer.baselines().levels(LEVELS)[sensor] - before[LEVELS][baseline.LEVEL]
            if standing * scorer.model.levels.scale[sensor] / move < _UNDONE[0]:
                return False
        return bool(_UNDONE[0] < -cause.shift / move < _UNDONE[1])

    def _settle(self, episode: Episode) -> None:
        """End a diagnosis, and follow its causes from here on."""
        scorer, new = self._scorer, episode.new_causes
        episode.causes, episode.new_causes = episode.all_causes, []
        for other in self.open:  # a quiet episode gives up what has turned out to be part of a larger fault
            if other is not episode and not other.record and set(other.variables) <= set(episode.variables):
                other.due_row = scorer.row
        strength = max(c.z**2 / (scorer.row - c.onset_row) if c.fault != "spike" else np.inf for c in new)
        shortest = 4 * _SHORTEST_MEAN if new[0].kind == NOISE else _SHORTEST_MEAN
        episode.length = episode.length or int(np.clip(_CLEAR_Z**2 / max(strength, 1e-9), shortest, MEAN_LENGTHS[-1]))
        episode.changed_row, episode.due_row = scorer.row - 1, scorer.row
        episode.hold(scorer, sorted({*self._readers(episode), *tracking.moved(scorer, _SHORTEST_MEAN)}))
        tracking.take_noise(scorer, episode, _LOOKS[-1] // 2)
        for cause, level in zip(episode.causes, self._departures(episode)[1], strict=True):
            if any(cause is each for each in new):
                cause.diagnosed = cause.shift
                cause.furthest = level if abs(level) > abs(cause.shift) else cause.shift
        scorer.reset_charts()

    def _readers(self, episode: Episode) -> list[int]:
        return np.flatnonzero(self._scorer.model.readers[:, episode.variables].any(axis=1)).tolist()

    def _departures(self, episode: Episode) -> tuple[list[np.ndarray | None], list[float]]:
        """For each cause: the normal that it is back to, if any, and how far its level is from its own, in its unit."""
        scorer, normals = self._scorer, episode.normals(self._scorer, self.accepted)
        window = self._window(episode, scorer.layers)
        back: list[np.ndarray | None] = [None] * len(episode.causes)
        levels = [0.0] * len(episode.causes)
        for normal in normals[::-1]:  # its own normal comes last, and so wins
            ratio, level = departure(window, scorer.row - 1, WINDOW, normal)
            back[normal["cause"]] = normal if ratio < 1 else back[normal["cause"]]
            levels[normal["cause"]] = float(level * scorer.model.levels.scale[normal["sensor"]])
        return back, levels

    def _review(self, episode: Episode, now: Moment) -> bool:
        """Follow a diagnosed fault. False if that has ended it."""
        scorer, row = self._scorer, self._scorer.row - 1
        back, levels = self._departures(episode)
        if all(normal is not None for normal in back) and row >= episode.changed_row + episode.off_delay:
            self._close(episode, now.step, "normal", self._return_to(episode, back))
            return False
        if tracking.follow(scorer, episode, levels):
            episode.grown_step, episode.changed_row = now.step, row
        episode.creeping = False
        episode.returning &= row < episode.signal_row + _LOOKS[-1] + episode.length
        self._emitter.tell(episode, now.step, now.statistics)
        if row >= episode.due_row:
            is_fixed = not scorer.model.levels.wander.rate[episode.variables].any()
            if row > episode.signal_row + _LOOKS[-1] and is_fixed and episode.causes[0].fault != "spike":
                episode.length = max(episode.length, self._length_needed(episode))
            episode.due_row = row + int(np.clip((row - episode.signal_row) // 4, *_FOLLOWING_ROWS))
        if self._accept_steps:
            # A quarter of the age, so that a steady ramp, whose growth by a share takes ever longer, is never accepted.
            since = episode.raised_step if episode.record else episode.first_step
            still = max(self._accept_steps // 2, (now.step - since) // 4)
            wait = max(since + self._accept_steps, episode.grown_step + still) - now.step
            readings = scorer.count(episode.causes[0].variable) - episode.counted
            if wait <= 0 and (readings >= _SHORTEST_MEAN or not scorer.model.cascade.held[episode.causes[0].variable]):
                self._close(episode, now.step, "normal" if self._has_just_ended(episode) else "accepted")
                return False
            episode.due_row = min(episode.due_row, row + wait) if wait > 0 else episode.due_row
        return True

    def _has_just_ended(self, episode: Episode) -> bool:
        """Whether the last few readings are back. Where steps are long, `accept_after` comes before a full mean."""
        scorer, length = self._scorer, max((self._accept_steps or 0) // 4, 2)
        if length >= episode.length:
            return False
        window = self._window(episode, scorer.layers)._replace(length=length)
        back = set()
        for normal in episode.normals(scorer, []):
            ratio, level = distance(window, scorer.row - 1, WINDOW, normal)
            cause = episode.causes[normal["cause"]]
            if ratio < 1 and abs(level) * scorer.model.levels.scale[cause.variable] < abs(cause.furthest) / 2:
                back.add(cause.variable)
        return back == set(episode.variables)

    def _length_needed(self, episode: Episode) -> int:
        """The readings that show the fault clearly. A signal overstates a faint one, so it is measured again."""
        scorer = self._scorer
        count = min(scorer.row - episode.signal_row, int(MEAN_LENGTHS[-1]))
        window = self._window(episode, scorer.layers)._replace(length=count)
        z = TOLERANCE * max(departure(window, scorer.row - 1, WINDOW, each)[0] for each in episode.normals(scorer, []))
        return int(min(count * (_CLEAR_Z / max(z, 1.0)) ** 2, MEAN_LENGTHS[-1]))

    def _return_to(self, episode: Episode, back: list[np.ndarray | None]) -> dict[int, Floats]:
        """How much less certain each held sensor's baselines have grown, now that the plant is `back` to these normals.

        Where one is an earlier normal than the episode's own, the levels have to be found again.
        """
        scorer, own = self._scorer, episode.normal[self._scorer.mode]
        normals = [normal for normal in back if normal is not None]
        if any(each["level"][LEVELS] != own[int(each["sensor"])][LEVELS][baseline.LEVEL] for each in normals):
            self.accepted[:] = [old for old in self.accepted if not set(old.variables) & set(episode.variables)]
            return dict.fromkeys(own, np.full(len(MODELS), baseline.UNKNOWN))
        return {sensor: wandered(scorer.model, sensor, scorer.row - episode.first_row) for sensor in own}

    def _keep_what_lasts(self, episode: Episode) -> list[int]:
        """Size the causes as they are now, and drop those that have passed, whose sensors it returns."""
        passed = []
        for cause, back, level in zip(episode.causes, *self._departures(episode), strict=True):
            if back is not None:
                passed.append(cause.variable)
            if cause.fault != "variance" and np.isfinite(level):
                cause.shift = level
        episode.causes = [cause for cause in episode.causes if cause.variable not in passed] or episode.causes
        return passed

    def _close(self, episode: Episode, step: int, reason: Reason, wander: dict[int, Floats] | None = None) -> None:
        later = self.open[self.open.index(episode) + 1 :]
        self.open.remove(episode)
        passed = self._keep_what_lasts(episode) if reason == "accepted" else []
        self._emitter.clear(episode, step, reason)
        if reason == "accepted":
            # Fewer readings would take the jump itself for noise, and leave the sensor half blind for long.
            rows = min(episode.length, self._scorer.row - episode.changed_row)
            tracking.take_noise(self._scorer, episode, rows if rows >= _SHORTEST_MEAN else 0, passed)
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
