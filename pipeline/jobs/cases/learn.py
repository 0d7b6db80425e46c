"""The job behind `learn`, and its part in `fit`."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import format_instant, local_clock
from stagewatch.charts.core.wording import counted, listed, quoted
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.examples import LONGEST_ADVICE, LONGEST_NAME, Example, KnownFaults
from stagewatch.charts.monitor.learning import learn
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.outputs import atomic_file
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.labels import Label, read_labels
from stagewatch.pipeline.plant_file.model_file import load_model
from stagewatch.transforms.archives.read import Archive
from stagewatch.transforms.graph.arguments import read_model

_MOST_WARNINGS = 10


def run_learn(plant: Plant, data: Sequence[str], labels_path: str, model_path: str) -> None:
    """The model file is replaced in one move, and only if something was learned."""
    model, archive = load_model(model_path, plant), Archive(data, plant.layout, plant.archive)
    labels = [label for label in read_labels(labels_path, plant) if label.description]
    if not labels:
        raise InputError(f"{labels_path}: no label has a `description`, which is the fault's name")
    with atomic_file(model_path) as scratch:
        model, lessons = with_faults(model, model.known, labels, archive.blocks)
        if absent := [_example(label) for label, lesson in zip(labels, lessons, strict=True) if lesson is None]:
            terminal.warn(f"the data holds no step of {listed([_told(each, model) for each in absent], 3)}")
        say_learned(model, found := [each for each in lessons if each])
        if not any(each.signatures for each in found):
            raise InputError(f"no fault was learned, and {model_path} is as it was. {archive.tally.in_one_line()}")
        scratch.write_bytes(model.to_bytes())
    terminal.say(f"Wrote model {model.id} to {model_path}.", "bold")


def earlier_faults(plant: Plant, known_path: str | None, model_path: str) -> KnownFaults:
    """Those of the model that is named, or else of the one that a fit replaces."""
    try:
        earlier = read_model(known_path or model_path) if known_path or Path(model_path).is_file() else None
    except InputError:
        if known_path:
            raise
        return KnownFaults()
    if earlier and earlier.layout.plant == plant.layout.plant:
        return earlier.known
    if earlier and known_path:
        raise InputError(f"{known_path} is a model of {earlier.layout.plant}, not of {plant.layout.plant}")
    return KnownFaults()


def with_faults(
    model: PlantModel,
    known: KnownFaults,
    labels: Sequence[Label],
    read: Callable[[Callable[[float], None]], Iterable[Steps]],
) -> tuple[PlantModel, list[Example | None]]:
    """The model with the `known` faults and the described `labels`, and what `learn` made of each of those."""
    faults, lessons = [(_example(label), label.end_ms) for label in labels if label.description], []
    if faults:
        with terminal.progress("Learning the faults") as advance:
            lessons = learn(model, read(advance), faults)
    if known.examples or any(lessons):
        known = known.on_plant([sensor.name for sensor in model.layout.sensors])
    return model.knowing(known.adding(each for each in lessons if each and each.signatures)), lessons


def say_learned(model: PlantModel, lessons: Sequence[Example]) -> None:
    for example in [each for each in lessons if not each.signatures][:_MOST_WARNINGS]:
        terminal.warn(f"{_told(example, model)} raised no episode of ten steps, so there is nothing to know it by")
    alike = {
        tuple(sorted((example.name, other)))
        for example in lessons
        for signature in example.signatures[:1]
        for other in model.catalogue.similar_names(model.signature_space(example.line), signature)
        if other.casefold() != example.name.casefold()
    }
    for pair in sorted(alike)[:_MOST_WARNINGS]:
        terminal.warn(f"{quoted(pair)} look alike, so an episode may get neither name")
    if names := list(model.known.by_name()):
        learned = counted(sum(bool(each.signatures) for each in lessons), "example")
        terminal.say(
            f"Learned {learned}. " * bool(lessons) + f"It knows {counted(len(names), 'fault')}: {quoted(names)}."
        )


def _example(label: Label) -> Example:
    """A label may describe its fault at any length, and a name is the start of that."""
    name, advice = label.description[:LONGEST_NAME], label.advice[:LONGEST_ADVICE]
    return Example(label.line, format_instant(label.start_ms), name, advice)


def _told(example: Example, model: PlantModel) -> str:
    line = f" on line {example.line}" * (example.line != DEFAULT_LINE)
    return f"{quoted([example.name])} at {local_clock(example.seen, model.timezone)}{line}"
