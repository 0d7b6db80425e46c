"""The job behind `fit`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import local_clock, period_bound
from stagewatch.charts.core.wording import counted, listed
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.capacity import within_capacity
from stagewatch.charts.fitting.fit import fit
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.compiling import compiling_on_two_cores
from stagewatch.pipeline.common.outputs import atomic_file, refuse_overwriting
from stagewatch.pipeline.jobs.cases.learn import earlier_faults, say_learned, with_faults
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.verdict import MOST_ALARM_SHARE
from stagewatch.transforms.archives.read import Archive

_READING_SHARE = 0.1  # of the progress bar
_FOREVER = 2**60  # milliseconds
_MOST_LINES_SHOWN = 5
_MOST_ROWS_SHOWN = 12


def run_fit(
    plant: Plant,
    data: Sequence[str],
    model_path: str,
    start: str | None = None,
    end: str | None = None,
    report_path: str | None = None,
    labels: Sequence[Label] = (),
    known_path: str | None = None,
) -> None:
    """Fit `data` from `start` to `end`, write the model file and the report, and say what was learned."""
    outputs = [model_path, *filter(None, [report_path])]
    refuse_overwriting(outputs, [plant.path, *data])
    if len({Path(path).resolve() for path in outputs}) < len(outputs):
        raise InputError("--model and --report name the same file")
    archive, period = Archive(data, plant.layout, plant.archive), _period(plant, start, end)
    known = earlier_faults(plant, known_path, model_path)
    with ExitStack() as stack:
        model_file, *report_file = (stack.enter_context(atomic_file(path)) for path in outputs)
        stack.enter_context(compiling_on_two_cores())
        with terminal.progress("Fitting") as advance:
            model = _fitted(plant, archive, period, advance)
        model.timezone = plant.timezone
        model, lessons = with_faults(model, known, labels, lambda read: _within(archive.blocks(read), period))
        model_file.write_bytes(model.to_bytes())
        if report_file:
            from stagewatch.pipeline.jobs.fit_report.page import fit_report

            with terminal.progress("Writing the report") as advance:
                page = fit_report(model, _within(archive.blocks(advance), period), plant.timezone, _cautions)
            report_file[0].write_text(page, encoding="utf-8")

    for line in archive.tally.lines():
        terminal.say(line)
    for name, line_model in list(model.lines.items())[:_MOST_LINES_SHOWN]:
        if name != DEFAULT_LINE:
            terminal.say("")
            terminal.say(f"Line {name}", "bold")
        _show(line_model, {sensor.name: sensor.unit for sensor in plant.layout.sensors}, plant.timezone)
    if (more := len(model.lines) - _MOST_LINES_SHOWN) > 0:
        terminal.say(f"{counted(more, 'more line')} were fitted; --report shows more.")
    for name, line_model in list(model.lines.items())[_MOST_LINES_SHOWN:]:
        for caution in _cautions(line_model):
            terminal.say(f"Line {name}: {caution}", "yellow")
    say_learned(model, [each for each in lessons if each])
    terminal.say(f"Wrote model {model.id} to {model_path}.", "bold")
    if report_path:
        terminal.say(f"Open {report_path} to see what it learned.", "bold")


def _period(plant: Plant, start: str | None, end: str | None) -> range:
    """The steps from `start` to `end`, both included."""
    bounds = [-_FOREVER, _FOREVER]
    for is_end, (flag, text) in enumerate((("--from", start), ("--to", end))):
        try:
            bounds[is_end] = period_bound(text, plant.archive.timezone, bool(is_end)) if text else bounds[is_end]
        except InputError as error:
            raise InputError(f"{flag}: {error}") from None
    if bounds[1] < bounds[0]:
        raise InputError("--to is before --from")
    return range(-(-bounds[0] // plant.layout.period_ms), bounds[1] // plant.layout.period_ms + 1)


def _within(blocks: Iterable[Steps], period: range) -> Iterator[Steps]:
    for block in blocks:
        first, end = np.searchsorted(block.steps, [period.start, period.stop])
        if end > first:
            yield block._replace(steps=block.steps[first:end], values=block.values[first:end])


def _fitted(plant: Plant, archive: Archive, period: range, advance: Callable[[float], None]) -> PlantModel:
    blocks = archive.blocks(lambda share: advance(_READING_SHARE * share))
    history = list(within_capacity(plant.layout, _within(blocks, period)))
    try:
        return fit(
            plant.layout,
            history,
            plant.fit_settings,
            lambda share: advance(_READING_SHARE + (1 - _READING_SHARE) * share),
        )
    except InputError as error:
        chosen = " between --from and --to" * (period != _period(plant, None, None))
        raise InputError(f"{listed(archive.paths)}{chosen}: {error}. {archive.tally.in_one_line()}") from None


def _show(model: LineModel, units: dict[str, str], zone: str) -> None:
    summary = model.summary
    terminal.table(
        ("Sensor", "Stage", "Noise", "Explained", "Lags", "Also predicted from"),
        (
            (
                s.name,
                s.stage,
                sentences.quantity(s.noise, units[s.name]),
                sentences.percent(s.explained),
                s.lags,
                listed(s.predictors, 3),
            )
            for s in summary.sensors
            if s.treatment not in ("unwatched", "constant", "state")
        ),
        right=("Noise", "Explained", "Lags"),
        most=5 * _MOST_ROWS_SHOWN,
    )
    if summary.modes:
        terminal.say(f"Those figures are for the commonest mode, {summary.modes[0].name}.")
    if summary.upsets:
        terminal.say()
        terminal.table(
            ("Upset left out, from", "To", "Steps", "Seen most in"),
            (
                (local_clock(u.start, zone), local_clock(u.end, zone), u.steps, ", ".join(u.sensors))
                for u in summary.upsets
            ),
            right=("Steps",),
            most=_MOST_ROWS_SHOWN,
        )
    terminal.say()
    cautions = _cautions(model)
    for note in summary.notes:
        if note not in cautions:
            terminal.say(note)
    limits = (f"{name} {limit:.3g}" for name, limit in zip(model.chart_names, model.limits, strict=True))
    terminal.say(f"Limits: {', '.join(limits)}.")
    for caution in cautions:
        terminal.say(caution, "yellow")


def _cautions(model: LineModel) -> list[str]:
    """What calls for another fit."""
    cautions = [note for note in model.summary.notes if note.startswith("Warning")]
    if (share := model.summary.alarm_share) > MOST_ALARM_SHARE:
        cautions.append(
            f"Warning: this model would be in alarm for {sentences.percent(share)} of its own history. Leave known "
            "faults out with --labels, name what drives the plant under `inputs`, or lengthen `false_alarm_every`."
        )
    return cautions
