"""The model file. Its arrays are named for the fields that hold them, and tests/stored pins those names."""

from dataclasses import asdict, fields, replace

import msgspec
import numpy as np

from stagewatch.charts.catalogue.chart_set import ChartSet, chart_slots
from stagewatch.charts.catalogue.registry import make_chart
from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import ChartChoice, FitSettings, Layout
from stagewatch.charts.core.packing import nest, pack, unnest, unpack
from stagewatch.charts.core.samples import Taps
from stagewatch.charts.fitted.line import MEAN_LENGTHS, LineModel, ModeModel, Sizes
from stagewatch.charts.fitted.summary import FitSummary
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.charts.models.baseline import UNKNOWN, Wander
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.levels import SLOW_RATE, LevelModel
from stagewatch.charts.models.modes import Modes
from stagewatch.charts.models.trend import BLOCKS, TrendModel, block_rows
from stagewatch.charts.screening.kinds import Angles, InputTerms
from stagewatch.charts.screening.recurrences import Recurrences
from stagewatch.charts.screening.screen import Screen
from stagewatch.charts.screening.states import KnownStates

_KIND, _VERSION = "model file", 3
_LINE_PARTS = {
    "angles": Angles,
    "states": KnownStates,
    "screen": Screen,
    "terms": InputTerms,
    "recurrences": Recurrences,
    "modes": Modes,
    "trend": TrendModel,
}
_SCALES = ("gains", "variance_spread", "mean_spread")


class _Header(msgspec.Struct):
    layout: Layout
    settings: FitSettings
    lines: dict[str, FitSummary]
    known: KnownFaults = KnownFaults()
    timezone: str = "UTC"


def write_model(
    layout: Layout, settings: FitSettings, lines: dict[str, LineModel], known: KnownFaults, zone: str
) -> bytes:
    arrays: Arrays = {}
    for number, line in enumerate(lines.values()):
        arrays |= nest(str(number), _line_arrays(line))
    summaries = {name: line.summary for name, line in lines.items()}
    return pack(_KIND, _VERSION, _Header(layout, spelled_out(settings), summaries, known, zone), arrays)


def read_model(data: bytes) -> tuple[Layout, FitSettings, dict[str, LineModel], KnownFaults, str]:
    header, arrays = unpack(data, _KIND, _VERSION, _Header)
    by_line: dict[str, Arrays] = {}
    for name, array in arrays.items():
        number, _, rest = name.partition("/")
        by_line.setdefault(number, {})[rest] = array
    try:
        summaries = enumerate(header.lines.items())
        lines = {line: _line(by_line[str(number)], header, summary) for number, (line, summary) in summaries}
    except (KeyError, TypeError) as error:
        raise InputError(f"the {_KIND} is damaged: {error}") from None
    return header.layout, header.settings, lines, header.known, header.timezone


def spelled_out(settings: FitSettings) -> FitSettings:
    """With every chart's defaults written in, so that a later release with other defaults runs the same charts."""
    charts = tuple(
        ChartChoice(choice.type, msgspec.to_builtins(make_chart(choice.type, choice.parameters)), choice.stage)
        for choice in settings.charts
    )
    return msgspec.structs.replace(settings, charts=charts)


def _line_arrays(line: LineModel) -> Arrays:
    arrays = {"limits": line.limits} | nest("own_levels", line.own_levels)
    for name in _LINE_PARTS:
        arrays |= nest(name, getattr(line, name)._asdict())
    for number, mode in enumerate(line.by_mode):
        if mode:
            arrays |= nest(f"mode{number}", _mode_arrays(mode))
    return arrays


def _mode_arrays(mode: ModeModel) -> Arrays:
    arrays = nest("cascade", _model_arrays(mode.cascade)) | nest("levels", _model_arrays(mode.levels))
    for number, constants in enumerate(mode.constants):
        arrays |= nest(f"chart{number}", constants)
    arrays |= nest("sizes", mode.sizes._asdict()) | {name: getattr(mode, name) for name in _SCALES}
    threshold = np.array(mode.cause_threshold)
    return arrays | {"observed": mode.charts.observed, "deviation": mode.charts.deviation, "threshold": threshold}


def _model_arrays(model: Cascade | LevelModel) -> Arrays:
    plain = {field.name: getattr(model, field.name) for field in fields(model) if field.name not in ("taps", "wander")}
    return plain | nest("taps", asdict(model.taps)) | nest("wander", model.wander._asdict())


def _line(arrays: Arrays, header: _Header, summary: FitSummary) -> LineModel:
    if "bar" in arrays:
        arrays = _from_version_1(arrays, len(header.settings.charts))
    if "trend/limit" not in arrays:
        arrays = _from_version_2(arrays, summary.steps)
    parts = {name: kind(**unnest(name, arrays)) for name, kind in _LINE_PARTS.items()}
    stored = (unnest(f"mode{number}", arrays) for number in range(len(arrays["modes/codes"])))
    by_mode = tuple(_mode(mode, header) if mode else None for mode in stored)
    return LineModel(
        **parts, by_mode=by_mode, limits=arrays["limits"], summary=summary, own_levels=unnest("own_levels", arrays)
    )


def _mode(arrays: Arrays, header: _Header) -> ModeModel:
    def model_fields(name: str) -> dict:
        own = unnest(name, arrays)
        parts = {"taps": Taps(**unnest("taps", own)), "wander": Wander(**unnest("wander", own))}
        return {key: array for key, array in own.items() if "/" not in key} | parts

    stage_names = [stage.name for stage in header.layout.stages]
    cascade, slots = Cascade(**model_fields("cascade")), chart_slots(header.settings.charts, stage_names)
    reference = replace(cascade.reference, stage_names=tuple(stage_names))
    return ModeModel(
        cascade=cascade,
        levels=LevelModel(**model_fields("levels")),
        charts=ChartSet(slots, reference, arrays["observed"], cascade.centre[: cascade.sensors], arrays["deviation"]),
        constants=[unnest(f"chart{number}", arrays) for number in range(len(slots))],
        sizes=Sizes(**unnest("sizes", arrays)),
        cause_threshold=float(arrays["threshold"]),
        **{name: arrays[name] for name in _SCALES},
    )


def _from_version_2(old: Arrays, history_steps: int) -> Arrays:
    """Version 2 did not watch its inputs, or know how far a level strays. The spread of its residuals stands in."""
    columns, sensors = len(old["screen/source"]), old["screen/bounds"][-1]
    new, deviations, least = {"screen/straight": np.full(columns, -1.0)}, [], []
    for number in range(len(old["modes/codes"])):
        if mode := unnest(f"mode{number}", old):
            new[f"mode{number}/cascade/input_drift"] = np.zeros(columns - sensors)
            scale, wander = mode["levels/scale"], mode["levels/wander/variance"]
            # The variance is that of a start, at twice the history's deviation. Version 1's scale includes the wander.
            wander = np.where(wander < UNKNOWN, wander / 4, 0)
            shorter = max(MEAN_LENGTHS[-1] / (BLOCKS * block_rows(history_steps)), 1)
            deviations.append(scale * np.sqrt(wander + shorter * mode["mean_spread"][1, :, -1] ** 2))
            least.append(np.maximum(scale, mode["sizes/min_shift"]))
    trend = TrendModel.of(history_steps, np.max(deviations, axis=0), np.max(least, axis=0))
    terms: Arrays = {"terms/mix": np.zeros((len(old["terms/knots"]), 0)), "terms/tilt": 0 * old["terms/knots"]}
    return old | new | terms | nest("trend", trend._asdict()) | nest("recurrences", Recurrences.none()._asdict())


def _from_version_1(old: Arrays, charts: int) -> Arrays:
    """Version 1 had one mode and no level model. Each sensor's mean and deviation stand in for that."""
    rate, deviation, cascade = old["wander/rate"], old["deviation"], unnest("cascade", old)
    sensors, none = len(rate), np.zeros(0, np.int64)
    centre, variance = cascade["centre"][:sensors], np.where(rate > 0, UNKNOWN, 0.0)
    renamed = {"doubt": "imputation_sd", "patience": "max_hold_steps", "knees": "compression"}
    cascade = {renamed.get(name, name): array for name, array in cascade.items()}
    cascade |= nest("taps", unnest("taps", old)) | nest("wander", Wander(rate, variance)._asdict())
    levels = LevelModel(
        taps=Taps(none, none, none, np.zeros(0)),
        intercept=centre,
        scale=deviation,
        lag_error=np.zeros(sensors),
        stale_error=np.zeros(0),
        wander=Wander(SLOW_RATE * (rate > 0), variance),
    )
    white = np.tile(MEAN_LENGTHS**-0.5, (sensors, 1))
    mode = nest("cascade", cascade) | nest("levels", _model_arrays(levels))
    mode |= nest("sizes", Sizes(np.zeros(sensors), centre - 3 * deviation, centre + 3 * deviation)._asdict())
    mode |= {name: old[name] for name in ("observed", "deviation", "gains")}
    mode |= {"variance_spread": old["moods"], "threshold": old["bar"], "mean_spread": np.array([white, white**0])}
    for number in range(charts):
        mode |= nest(f"chart{number}", unnest(f"chart{number}", old))
    line = nest("screen", unnest("screen", old)) | nest("mode0", mode) | {"limits": old["limits"]}
    empty = np.zeros((0, 0))
    line |= nest("angles", Angles.of(empty, [])._asdict()) | nest("states", KnownStates.of(empty, [])._asdict())
    return line | nest("terms", InputTerms.none()._asdict()) | nest("modes", Modes.single()._asdict())
