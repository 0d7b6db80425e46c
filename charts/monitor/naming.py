"""Gives an episode's records their signature, and the name of the known fault that it looks like."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm, Resemblance
from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.diagnosis.sentences import day
from stagewatch.charts.known.catalogue import SIMILAR, STILL_SIMILAR, FaultCatalogue
from stagewatch.charts.known.signatures import Moments, Signature, beyond, signature
from stagewatch.charts.models.effects import among_sensors
from stagewatch.charts.monitor.baselines import MODELS, ONE_STEP
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.records import Records
from stagewatch.charts.monitor.scoring import Scorer

_CHANCE = 2.5  # standard errors; a lesser move is no part of a signature
_FEWEST_ROWS, _ENOUGH_ROWS = 10, 20  # between these, a name needs a closer match


class Naming(NamedTuple):
    signature: Signature = ()
    resembles: Resemblance | None = None

    def is_news(self, last: Alarm) -> bool:
        new, old = self.resembles, last.resembles
        return (new and (new.name, new.advice)) != (old and (old.name, old.advice))


class Namer:
    """`listener` is given each signature, with its step and its episode's latest record, if it has had one."""

    def __init__(self, catalogue: FaultCatalogue, records: Records) -> None:
        self.catalogue, self._records = catalogue, records
        self.listener: Callable[[int, Alarm | None, Signature], object] = lambda *_: None

    def process(self, scorer: Scorer, episode: Episode, step: int) -> Naming:
        """By the rows since its first signal, against the baselines from before it."""
        rows, model, baselines = min(scorer.row - episode.first_row, WINDOW), scorer.model, scorer.baselines()
        if rows < _FEWEST_ROWS:
            return Naming()
        level, noise = (np.array([part(each) for each in MODELS]) for part in (baselines.levels, baselines.noise))
        for j, normal in episode.normal.get(scorer.mode, {}).items():
            level[:, j], _, square = np.transpose(normal)
            noise[:, j] = np.sqrt(np.maximum(square, 1))
        count, mean, spread = Moments.of(scorer.layers[-rows:, : len(MODELS)])
        errors = model.spread_by_count
        error = np.take_along_axis(errors, np.minimum(count, errors.shape[2] - 1)[..., None], axis=2)[..., 0]
        shifts = beyond(np.where(count, mean - level, 0), _CHANCE * error * noise)
        usual = noise * np.sqrt(1 + _CHANCE * model.variance_spread * np.sqrt(2 / np.maximum(count, 2)))
        parts = np.vstack([shifts, beyond(spread, usual)])
        found = signature(self._names, parts)
        if (evidence := float(f"{rows * (parts**2).sum():.6g}")) > episode.evidence:
            episode.signature, episode.evidence = found, evidence
        self.listener(step, episode.record, found)
        least = 1 - (1 - SIMILAR) * min(rows / _ENOUGH_ROWS, 1)
        blamed = [self._names[cause.variable] for cause in episode.all_causes]
        return self._naming(found, episode.signature, blamed, least, episode.record)

    def trend(self, levels: Floats, sensors: Sequence[int], step: int, last: Alarm | None) -> Naming:
        """By the level errors, in the sensors' units, and the one-step errors that those give once all has settled."""
        line = self._records.fitted
        model, cascade, parts = line.usual, line.usual.cascade, np.zeros((4, len(levels)))
        levels = beyond(levels, _CHANCE * line.trend.deviation)
        moved = model.movement @ levels / cascade.scale[: cascade.sensors]
        errors = moved - among_sensors(cascade.taps, cascade.sensors) @ moved
        parts[:2] = beyond(errors, _CHANCE * model.mean_spread[ONE_STEP, :, -1]), levels / model.levels.scale
        found = signature(self._names, parts)
        self.listener(step, last, found)
        return self._naming(found, found, [self._names[j] for j in sensors], SIMILAR, last)

    def named(self, record: Alarm, naming: Naming) -> Alarm:
        message = record.message
        if known := naming.resembles:
            seen, advice = day(known.seen, self._records.local(record.time)), known.advice and f": {known.advice}"
            message += f" This looks like {known.name}, as on {seen}{advice}"
            message += "." * (not message.endswith((".", "!", "?")))
        return msgspec.structs.replace(record, message=message, **naming._asdict())

    @cached_property
    def _names(self) -> list[str]:
        return [place.name for place in self._records.places]

    def _naming(
        self, now: Signature, clearest: Signature, blamed: list[str], least: float, last: Alarm | None
    ) -> Naming:
        """A name that has been given stays for as long as the episode's `clearest` signature bears it out."""
        resembles = self.catalogue.match(now, blamed, least)
        if not resembles and last and last.resembles:
            resembles = self.catalogue.match(clearest, blamed, STILL_SIMILAR, last.resembles.name)
        return Naming(now, resembles)
