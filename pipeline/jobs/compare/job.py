"""The job behind `compare`."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.core.wording import listed
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.backtest.source import BacktestSource
from stagewatch.pipeline.jobs.compare.probes import Probes
from stagewatch.pipeline.jobs.compare.standing import Standing, learned_as_normal
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results import sentences
from stagewatch.pipeline.results.summariser import Summariser
from stagewatch.pipeline.results.summary import Summary
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.archives.tally import Tally
from stagewatch.transforms.core.optional import optional_tags
from stagewatch.transforms.embedded.runner import run_embedded
from stagewatch.transforms.graph.arguments import by_reference
from stagewatch.transforms.graph.monitor_plant import MonitorPlant

# Two fits of the same plant differ by about this much.
_ALARM_SHARE_SLACK = 0.01
_PROBE_SLACK = 0.1


class ModelRecord(NamedTuple):
    """How one model did."""

    summary: Summary
    probes: int
    probes_found: int
    standing: Standing

    @property
    def found(self) -> int:
        return self.summary.labels.found if self.summary.labels else 0


def run_compare(
    plant: Plant,
    data: Sequence[str],
    old: PlantModel,
    new: PlantModel,
    labels: Sequence[Label] | None = None,
    accepted: Collection[tuple[str | None, str]] = (),
) -> bool:
    """Print how both models did. Returns whether the new one is at least as good.

    `accepted` has the line, or None for all, and the sensor of each change that may become normal.
    """
    if DEFAULT_LINE not in new.lines and (lost := [line for line in old.lines if not new.serves(line)]):
        which = "serves only the lines " + listed(list(new.lines)) if DEFAULT_LINE in lost else f"lacks {listed(lost)}"
        terminal.say(f"The new model is worse: it {which}.", "bold")
        return False
    before, after = (_try(plant, data, model, old, new, labels) for model in (old, new))
    learned = learned_as_normal(before.standing, after.standing, accepted)
    if not (learned or before.probes_found + after.probes_found + before.found + after.found):
        raise InputError(
            f"{listed(data)}: neither model found a labelled fault or a test fault, so the data cannot tell them "
            "apart; give a longer archive, in which the plant is running"
        )
    _show(before, after)
    _warn_of_overlap(after.summary, new)
    if strays := sentences.stray_labels(after.summary):
        terminal.warn(strays)
    for change in learned:
        terminal.say(change.sentence, "yellow")
    reasons = shortfalls(before, after)
    if learned:
        terminal.say("If such a change was meant, accept its episode, or give --accepted SENSOR.")
        names = list(dict.fromkeys(change.variable.name for change in learned))
        reasons.insert(0, f"has learned a change in {listed(names)} as normal")
    _say_changed_tags(old, new)
    verdict = f"worse: it {', and '.join(reasons)}" if reasons else "at least as good"
    terminal.say(f"The new model is {verdict}.", "bold")
    return not reasons


def shortfalls(old: ModelRecord, new: ModelRecord) -> list[str]:
    """Each way in which the new model is worse."""
    before, after = old.summary.budget, new.summary.budget
    longer = (after.alarm_share or 0) > (before.alarm_share or 0) + _ALARM_SHARE_SLACK
    worse = {
        "finds fewer labelled faults": new.found < old.found,
        "finds fewer test faults": new.probes_found < (1 - _PROBE_SLACK) * old.probes_found,
        "raises more false alarms": after.unlabelled_episodes > before.unlabelled_episodes,
        "is longer in alarm": longer,
    }
    return [reason for reason, holds in worse.items() if holds]


def _try(
    plant: Plant,
    data: Sequence[str],
    model: PlantModel,
    old: PlantModel,
    new: PlantModel,
    labels: Sequence[Label] | None,
) -> ModelRecord:
    """Only the lines that the old model serves are compared."""

    def replay(change: Callable[[Steps], Steps], sink: Callable[[str, Result], object]) -> Tally:
        archive = Archive(data, model.layout, plant.archive)
        source = BacktestSource(archive, old, spare)
        with terminal.progress(f"Trying model {model.id}") as progress:
            blocks = map(change, source.blocks(progress))
            monitor = MonitorPlant(by_reference(model), plant.alignment)
            run_embedded(blocks, monitor, scores=lambda scores: sink(*scores))
        if source.refusal:
            raise InputError(source.refusal)
        return archive.tally

    def note(line: str, result: Result) -> None:
        summariser.add(line, result)
        standing.add(line, result)

    # A tag that the plant file no longer has may have left the archives too.
    spare = optional_tags(model) | ({tag.name for tag in model.layout.columns} - {t.name for t in plant.layout.columns})
    summariser, probes, standing = Summariser(model, labels), Probes((old, new), model), Standing(model)
    tally = replay(lambda block: block, note)
    replay(probes.add_to, probes.check)
    return ModelRecord(summariser.summary(tally), probes.placed, probes.found, standing)


def _say_changed_tags(old: PlantModel, new: PlantModel) -> None:
    before, after = ([sensor.name for sensor in model.layout.sensors] for model in (old, new))
    for which, own, others in (("old", before, after), ("new", after, before)):
        if only := [name for name in own if name not in others]:
            terminal.say(f"Only the {which} model watches {listed(only)}. The test faults are on sensors of both.")


def _show(old: ModelRecord, new: ModelRecord) -> None:
    before, after = _figures(old), _figures(new)
    terminal.table(["", "old", "new"], ([name, before[name], after[name]] for name in before), right=["old", "new"])
    terminal.say()


def _figures(record: ModelRecord) -> dict[str, str]:
    budget, labels = record.summary.budget, record.summary.labels
    figures = {"model": record.summary.model}
    if labels:
        delay = labels.median_delay_seconds
        figures["labelled faults found"] = f"{labels.found:,} of {labels.found + labels.missed:,}"
        figures["in the right stage"] = f"{labels.right_stage:,} of {labels.with_stage:,}"
        figures["median delay"] = "" if delay is None else sentences.span(delay)
    return figures | {
        "test faults found": f"{record.probes_found:,} of {record.probes:,}",
        "false alarms" if labels else "episodes, taken as false": f"{budget.unlabelled_episodes:,}",
        "time in alarm": sentences.percent(budget.alarm_share or 0),
        "longest episode": sentences.span(budget.longest_episode_seconds or 0) if budget.longest_episode else "",
    }


def _warn_of_overlap(summary: Summary, model: PlantModel) -> None:
    for line in summary.lines:
        history = model.for_line(line.line).summary
        if max(map(parse_instant, (line.start, history.start))) <= min(map(parse_instant, (line.end, history.end))):
            terminal.warn("the data overlaps the new model's history, which flatters it; compare on later data")
            return
