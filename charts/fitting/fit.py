"""From history to a model file's contents."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from stagewatch.charts.catalogue.chart_set import ChartSlot, chart_slots
from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.given import as_blocks, require
from stagewatch.charts.core.layout import DEFAULT_LINE, FitSettings, Layout
from stagewatch.charts.diagnosis.isolation import threshold_for
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.capacity import within_capacity
from stagewatch.charts.fitting.cross_validation import ideal_statistics
from stagewatch.charts.fitting.history import FEWEST_STEPS
from stagewatch.charts.fitting.limits import Calibration, Trial
from stagewatch.charts.fitting.mode_model import ModeFit, fit_mode
from stagewatch.charts.fitting.modes import find_modes
from stagewatch.charts.fitting.pooling import for_any_line, level_errors
from stagewatch.charts.fitting.preprocessing import Preprocessed, preprocess
from stagewatch.charts.fitting.recurring import as_recurrences
from stagewatch.charts.fitting.summarising import summarise, with_limits
from stagewatch.charts.fitting.trend import fit_trend
from stagewatch.charts.fitting.trial import try_monitor

_SHORTEST_BUDGET = 20  # steps
_SHORT = 5000  # a history of fewer steps can be quiet by luck, so no limit may be lower than theory's


def fit(
    layout: Layout,
    history: Iterable[Steps],
    settings: FitSettings = FitSettings(),  # noqa: B008 (frozen)
    progress: Callable[[float], None] | None = None,
) -> PlantModel:
    """Learn normal running, and set the limits that keep the budget of false alarms.

    Blocks of `DEFAULT_LINE` alone, or `pooled` lines, give one model that serves any line. Else each gets its own.
    `progress` is called with the share of the work that is done.
    """
    require(layout, Layout, "stagewatch.fit takes a plant file or a dict")
    require(settings, FitSettings)
    if settings.false_alarm_every_ms < _SHORTEST_BUDGET * layout.period_ms:
        raise InputError(f"false_alarm_every must be at least {_SHORTEST_BUDGET} periods")
    slots = chart_slots(settings.charts, [stage.name for stage in layout.stages])
    blocks = defaultdict(list)
    for block in within_capacity(layout, as_blocks(history, layout)):
        blocks[block.line].append(block)
    if not blocks:
        raise InputError("the history is too short to fit: it has no steps")

    if settings.pooled:
        blocks = defaultdict(list, {DEFAULT_LINE: [block for line in sorted(blocks) for block in blocks[line]]})
    lines, names = {}, sorted(blocks)
    for done, line in enumerate(names):

        def advance(share: float, done: int = done) -> None:
            if progress:
                progress((done + share) / len(names))

        try:
            with threadpool_limits(1):  # the products are small, and threads that wait for a core only slow them
                lines[line] = _fit_line(
                    preprocess(layout, blocks.pop(line), [*settings.exclude]), settings, slots, advance
                )
        except InputError as error:
            raise InputError(str(error) if line == DEFAULT_LINE else f"line {line}: {error}") from None
    return PlantModel(layout, settings, lines)


def _fit_line(
    preprocessed: Preprocessed, settings: FitSettings, slots: tuple[ChartSlot, ...], advance: Callable[[float], None]
) -> LineModel:
    history = preprocessed.history
    budget = settings.false_alarm_every_ms / history.layout.period_ms
    modes, labels, settled = find_modes(history)
    fits: list[ModeFit | None] = []
    for k in range(len(modes.codes)):
        own = history.only(labels == k, settled) if modes.several else history

        def advance_mode(share: float, done: int = k) -> None:
            advance(0.95 * (done + share) / len(modes.codes))

        fits.append(fit_mode(own, settings, slots, advance_mode) if own.usable.sum() >= FEWEST_STEPS else None)
    if not (usual := fits[0]):
        raise InputError(f"the history is too short to fit: no mode has {FEWEST_STEPS} steps")

    statistics = np.hstack([each.statistics for each in fits if each])
    powers, steps = [slot.chart.tail_power for slot in slots], statistics.shape[1]
    floors: Floats = np.zeros(len(slots))
    if steps < _SHORT:
        floors = Calibration(ideal_statistics(usual.model.charts, usual.model.constants, steps), powers, budget).limits
    offsets = np.array([*preprocessed.offsets.values()])
    summary = summarise(preprocessed, modes, labels, fits)
    trend = fit_trend([(each.model, each.history) for each in fits if each], len(offsets))

    def line_model(limits: Floats) -> LineModel:
        # The GLRT's limit knows this plant's tails; without that chart, theory has to do.
        glrt_limits = [limit for slot, limit in zip(slots, limits, strict=True) if slot.name == "glrt"]
        threshold = float(max([threshold_for(history.sensors, 0 if glrt_limits else budget), *glrt_limits]))
        return LineModel(
            angles=preprocessed.angles,
            states=preprocessed.states,
            screen=history.screen,
            terms=history.terms,
            recurrences=as_recurrences(preprocessed.recurrences),
            modes=modes,
            by_mode=tuple(each and replace(each.model, cause_threshold=threshold) for each in fits),
            limits=limits,
            summary=summary,
            trend=trend,
            own_levels={},
        )

    def monitor(limits: Floats) -> Trial:
        return try_monitor(PlantModel(history.layout, settings, {DEFAULT_LINE: line_model(limits)}), fits)

    found = Calibration(statistics, powers, budget).tried(monitor, floors)
    line = line_model(found.limits)
    own_levels = dict(zip(preprocessed.offsets, level_errors(usual.model, offsets), strict=True))
    advance(1)
    return replace(
        line,
        by_mode=tuple(model and for_any_line(model, offsets) for model in line.by_mode),
        summary=with_limits(summary, found, history.layout.period_ms, settings.false_alarm_every_ms),
        own_levels=own_levels if settings.pooled else {},
    )
