"""What a fit would not take for normal in a history, found without fitting it."""

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.layout import FitSettings, Layout
from stagewatch.charts.fitted.summary import ShiftSummary, UpsetSummary
from stagewatch.charts.fitting.dynamics import clean
from stagewatch.charts.fitting.history import FEWEST_STEPS
from stagewatch.charts.fitting.modes import find_modes
from stagewatch.charts.fitting.preprocessing import preprocess
from stagewatch.charts.fitting.shifts import level_shifts
from stagewatch.charts.fitting.summarising import shift_summary, upset_summaries


def survey(layout: Layout, blocks: list[Steps], settings: FitSettings) -> tuple[list[UpsetSummary], list[ShiftSummary]]:
    """The upsets and the shifts in one line's blocks."""
    history = preprocess(layout, blocks, [*settings.exclude]).history
    modes, labels, settled = find_modes(history)
    upsets, shifts = list[UpsetSummary](), list[ShiftSummary]()
    for k in range(len(modes.codes)):
        own = history.only(labels == k, settled) if modes.several else history
        if own.usable.sum() >= FEWEST_STEPS:
            own, found = level_shifts(own)
            shifts += [shift_summary(own, shift) for shift in found]
            upsets += upset_summaries(*clean(own, settings.lags))
    return upsets, shifts
