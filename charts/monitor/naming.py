"""Gives an episode's records their signature, and the name of the known fault that it looks like."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm, Resemblance
from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.diagnosis.sentences import day
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.catalogue import SIMILAR, STILL_SIMILAR
from stagewatch.charts.known.signatures import Signature, beyond, moments
from stagewatch.charts.models.baseline import LEVEL, SQUARE
from stagewatch.charts.monitor.baselines import LEVELS, ONE_STEP
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.records import Records
from stagewatch.charts.monitor.scoring import Scorer

_CHANCE = 2.5  # standard errors; a lesser move is no part of a signature
_SIMILAR_TREND = 0.92  # a trend shows no noise, and so has less to be told apart by
# With fewer, names from lines that have other models were wrong more often than right, on real oil wells.
_ENOUGH_SENSORS = 8
_FEWEST_ROWS, _ENOUGH_ROWS = 10, 20  # between these, a name needs a closer match


class Naming(NamedTuple):
    signature: Signature = ()
    resembles: Resemblance | None = None

    def is_news(self, last: Alarm) -> bool:
        new, old = self.resembles, last.resembles
        return (new and (new.name, new.advice)) != (old and (old.name, old.advice))


class Namer:
    """`listener` is given each look's step, latest record and signature, and a process episode's rows."""

    def __init__(self, model: PlantModel, line: str, records: Records, episodes: list[Episode]) -> None:
        self._open = episodes
        is_like_others = len(model.lines) == 1 or len(model.for_line(line).watched_columns) >= _ENOUGH_SENSORS
        self._only_line = None if is_like_others else line
        self.catalogue, self._records, self._space = model.catalogue, records, partial(model.signature_space, line)
        self.listener: Callable[[int, Alarm | None, Signature, int | None], object] = lambda *_: None

    def process(self, scorer: Scorer, episode: Episode, step: int) -> Naming:
        """By the rows since its first signal, against the baselines from before it."""
        rows, model = min(scorer.row - episode.first_row, WINDOW), scorer.model
        if rows < _FEWEST_ROWS:
            return Naming()
        # One fault may open two episodes, and each takes its sensors' new noise for their baseline.
        together = [each for each in reversed(self._open) if abs(each.first_row - episode.first_row) <= WINDOW // 2]
        normals = {j: own for each in together for j, own in each.normal.get(scorer.mode, {}).items()}
        before = scorer.baselines().with_normals(episode.normal.get(scorer.mode, {}) | normals)
        shown = moments(scorer.layers[-rows:].reshape(rows, -1))
        errors = _errors(*shown, before, model.spread_by_count, model.variance_spread)
        found = self._space(scorer.mode).signature(errors)
        if (evidence := float(rows * np.vdot(errors, errors))) > episode.evidence:
            episode.signature, episode.evidence = found, evidence
        self.listener(step, episode.record, found, rows)
        least = 1 - (1 - SIMILAR) * min(rows / _ENOUGH_ROWS, 1)
        blamed = [cause.variable for cause in episode.all_causes]
        return self._naming(scorer.mode, found, episode.signature, blamed, least, episode.record)

    def trend(self, levels: Floats, blamed: list[int], step: int, last: Alarm | None) -> Naming:
        """By the displacements from the fitted levels, in the sensors' units."""
        line, space = self._records.fitted, self._space(0)
        found = space.signature(space.settled(beyond(levels, _CHANCE * line.trend.deviation) / line.usual.levels.scale))
        self.listener(step, last, found, None)
        return self._naming(0, found, found, blamed, _SIMILAR_TREND, last)

    def named(self, record: Alarm, naming: Naming) -> Alarm:
        message = record.message
        if known := naming.resembles:
            seen, advice = day(known.seen, self._records.local(record.time)), known.advice and f": {known.advice}"
            message += f" This looks like {known.name}, as on {seen}{advice}"
            message += "." * (not message.endswith((".", "!", "?")))
        return msgspec.structs.replace(record, message=message, **naming._asdict())

    def _naming(
        self, mode: int, now: Signature, clearest: Signature, blamed: list[int], least: float, last: Alarm | None
    ) -> Naming:
        """A name that has been given stays for as long as the episode's `clearest` signature bears it out."""
        match = partial(self.catalogue.match, self._space(mode), line=self._only_line)
        resembles = match(now, blamed, least)
        if not resembles and last and last.resembles:
            resembles = match(clearest, blamed, STILL_SIMILAR, last.resembles.name)
        return Naming(now, resembles)


@kernel
def _errors(count: Ints, mean: Floats, spread: Floats, before: Floats, by_count: Floats, of_variance: Floats) -> Floats:
    """As `SignatureSpace.signature` takes them, from the window's `moments` and the baselines `before` them."""
    sensors = len(of_variance)
    errors = np.zeros((4, sensors))
    for place, model in enumerate((LEVELS, ONE_STEP)):
        for j in range(sensors):
            i, noise = model * sensors + j, np.sqrt(max(before[model, j, SQUARE], 1.0))
            # The mean of a fault that swings is as uncertain as its own spread makes it.
            error = by_count[model, j, min(count[i], by_count.shape[2] - 1)] * max(noise, spread[i])
            errors[place, j] = beyond(mean[i] - before[model, j, LEVEL], _CHANCE * error) if count[i] else 0.0
            widest = noise * np.sqrt(1 + _CHANCE * of_variance[j] * np.sqrt(2 / max(count[i], 2)))
            errors[2 + place, j] = beyond(spread[i], widest)
    return errors
