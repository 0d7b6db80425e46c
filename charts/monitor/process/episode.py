"""One fault's episode, as a line's state keeps it, and its hold on the baselines of the sensors that it has moved."""

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Alarm, ChartSignal, Trait
from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.baseline import LEVEL, SQUARE
from stagewatch.charts.monitor.baselines import LEVELS, MODELS, ONE_STEP, Normal
from stagewatch.charts.monitor.process.departure import NORMAL, TOLERANCE
from stagewatch.charts.monitor.scoring import Scorer

LOOKS = (2, 5, 10)  # rows after a signal at which its diagnosis is revised
_GROWTH = 1.15  # a level that passes its furthest by this factor, and by more than noise, has grown
_WIDENING = 1.25**0.5  # of the noise; without it, a rough plant repeats its false alarms
_TIED = 0.5  # correlation; widening one of such a pair alone would break their relation
_SWING = 0.75  # of its furthest, in the other direction; a lesser overshoot is no news


class Episode(msgspec.Struct, kw_only=True):
    """An episode is diagnosed for some steps after each new signal, and is otherwise only followed.

    It is quiet, with no `record`, while its causes are too small to matter, may be the plant `returning`, or are only
    an open trend's sensor `creeping` on.
    causes: those that are followed. new_causes: those being diagnosed, since `signal_row`.
    normal: by mode and sensor, the baselines from before the episode, for all the sensors that it has moved.
    charts: the last that were above their limits, perhaps while it was quiet.
    signature: the clearest so far, which had this much `evidence`.
    length: how many readings show whether the fault is still there.
    off_delay: the rows for which it stays open after its latest change, if it repeats a fault that had just passed.
    first_step, raised_step, grown_step: of the first signal, the first record and the latest growth.
    counted: the fresh readings of its first sensor up to the first signal.
    first_row, changed_row, record_row, due_row: of the first signal, the latest change and record, and the next look.
    """

    first_step: int
    first_row: int
    signal_row: int
    due_row: int = 0
    changed_row: int = 0
    grown_step: int = 0
    causes: list[Cause] = []
    new_causes: list[Cause] = []
    normal: dict[int, dict[int, Normal]] = {}
    length: int = 0
    off_delay: int = 0
    returning: bool = False
    creeping: bool = False
    counted: int = 0
    raised_step: int = 0
    record_row: int = 0
    updates: int = 0
    rival_variable: int = -1
    charts: tuple[ChartSignal, ...] = ()
    record: Alarm | None = None
    signature: tuple[Trait, ...] = ()
    evidence: float = 0.0

    @property
    def variables(self) -> list[int]:
        return [cause.variable for cause in self.causes]

    @property
    def all_causes(self) -> list[Cause]:
        """Those that are followed and those being diagnosed. What has been told stays first."""
        first, rest = (self.causes, self.new_causes) if self.record else (self.new_causes, self.causes)
        known = {cause.variable for cause in first}
        return [*first, *(cause for cause in rest if cause.variable not in known)]

    def held(self, mode: int) -> list[int]:
        return list(self.normal.get(mode, ()))

    def hold(self, scorer: Scorer, sensors: list[int]) -> None:
        """Remember these sensors' baselines, and let the baselines of all that are held find the fault's level."""
        normal, baselines = self.normal.setdefault(scorer.mode, {}), scorer.baselines()
        for sensor in sensors:
            normal.setdefault(sensor, baselines.normal(sensor))
        baselines.find_levels(list(normal))

    def release(
        self, scorer: Scorer, later: list["Episode"], more_variance: dict[int, list[float]] | None = None
    ) -> None:
        """Put the baselines back. Where a `later` episode holds a sensor too, that one gets its normal as well."""
        for mode, normals in self.normal.items():
            baselines, more = scorer.baselines(mode), more_variance if mode == scorer.mode else None
            for sensor, normal in normals.items():
                baselines.restore(sensor, normal, more[sensor] if more else (0, 0))
                if heir := next((other for other in later if sensor in other.normal.get(mode, ())), None):
                    heir.normal[mode][sensor] = baselines.normal(sensor)
                    baselines.find_levels([sensor])

    def widen(self, scorer: Scorer) -> None:
        """After a fault that passed by itself, give its wandering sensors more room, which they lose again slowly.

        Their spread learned nothing from the episode, so a plant that has grown rougher would alarm again and again.
        Sensors that are tied to them are widened alike, which keeps the relation.
        """
        wandering = [j for j in self.variables if scorer.model.levels.wander.rate[j]]
        tied = np.abs(scorer.model.cascade.correlation[wandering]).max(axis=0, initial=0) > _TIED
        scorer.baselines().widen(ONE_STEP, tied, _WIDENING)
        scorer.baselines().widen(LEVELS, wandering, _WIDENING)

    def nears_normal(self, scorer: Scorer, cause: Cause) -> bool:
        """Whether this cause is only a sensor that the fault had moved, on its way back."""
        normal = self.normal.get(scorer.mode, {}).get(cause.variable)
        if normal is None or not self.record:
            return False
        error, held = scorer.layers[-1, LEVELS, cause.variable], scorer.baselines().levels(LEVELS)[cause.variable]
        return bool(abs(error - normal[LEVELS][LEVEL]) < abs(held - normal[LEVELS][LEVEL]) / 2)

    def normals(self, scorer: Scorer, accepted: list["Episode"]) -> np.ndarray:
        """The `NORMAL`s that each cause may return to.

        They are the one from before this episode, that from before the last accepted change, and the history's.
        """
        model, mode, bands, rows = scorer.model, scorer.mode, self.bands(scorer), []
        for number, cause in enumerate(self.causes):
            j = cause.variable
            own = self.normal[mode][j]
            earlier = [old.normal[mode][j] for old in accepted if j in old.held(mode)]
            choices = [own, *earlier[:1], *earlier[1:][-1:]]
            overall = [float(each.wander.variance[j]) for each in model.residual_models.values()]
            # The history's range is wide for a sensor that wanders, so it counts only for one that was outside it.
            if abs(own[LEVELS][LEVEL]) > TOLERANCE * overall[LEVELS] ** 0.5:
                choices.append([[0.0, variance, 1.0] for variance in overall])
            min_shift = model.sizes.min_shift[j] / model.levels.scale[j]
            common = model.variance_spread[j], min_shift / 2 if self.record else 0.0
            wander = wandered(model, j, self.due_row - self.first_row)
            for choice in choices:
                level, own_variance, own_square = zip(*choice, strict=True)
                square = [max(each, 1) for each in own_square]
                variance = [square[i] * (own_variance[i] + wander[i]) for i in MODELS]
                # This baseline is quick, and may have begun to follow the fault.
                variance[ONE_STEP] += level[ONE_STEP] ** 2
                band = bands[number] if choice is own else (-np.inf, np.inf)
                limits = (*common, *band, not model.sizes.is_constant(j))
                rows.append((number, j, cause.onset_row, level, square, variance, *limits))
        return np.array(rows, NORMAL)

    def bands(self, scorer: Scorer) -> list[tuple[float, float]]:
        """For each cause, the departures of the level that would be no news."""
        normal = self.normal[scorer.mode]
        return [self._band(scorer.model, c, max(normal[c.variable][LEVELS][SQUARE], 1)) for c in self.causes]

    def _band(self, model: ModeModel, cause: Cause, square: float) -> tuple[float, float]:
        scale = model.levels.scale[cause.variable]
        furthest, min_shift = abs(cause.furthest) / scale, model.sizes.min_shift[cause.variable] / scale
        noise = 2 * TOLERANCE * model.spread_by_count[LEVELS, cause.variable, self.length] * square**0.5
        onward, back = max(_GROWTH * furthest, furthest + noise), max(_SWING * furthest, noise)
        if cause.fault == "variance":
            onward = back = max(onward, 3 * cause.shift / scale)
        if furthest < min_shift:
            onward, back = min(onward, min_shift), min(back, min_shift)
        return (-back, onward) if cause.furthest >= 0 else (-onward, back)


def wandered(model: ModeModel, sensor: int, rows: int) -> list[float]:
    """The variance that a sensor's two levels gain by normal wander over so many rows."""
    each = zip(model.residual_models.values(), model.mean_spread[:, sensor, -1].tolist(), strict=True)
    return [2 * min(own.wander.rate[sensor] * rows * spread**2, own.wander.variance[sensor]) for own, spread in each]
