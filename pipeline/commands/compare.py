"""`stagewatch compare`."""

from typing import Annotated

from typer import Argument, Exit, Option

from stagewatch.charts.core.errors import InputError


def compare(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    data: Annotated[list[str], Argument(metavar="DATA...", help="Archives that neither model was fitted on.")],
    model: Annotated[list[str], Option(metavar="FILE", help="Give it twice: the old model, then the new one.")],
    labels: Annotated[
        str | None, Option(metavar="FILE", help="Known faults, as CSV: line,start,end,stage,description.")
    ] = None,
    accepted: Annotated[
        list[str] | None,
        Option(metavar="SENSOR", help="A sensor whose change was meant, and may become normal. Repeatable."),
    ] = None,
    live: Annotated[
        bool, Option("--live", help="Also allow the changes that operators have accepted in the running job.")
    ] = False,
) -> None:
    """Run two models over the same data, and say whether the new one is at least as good.

    The exit status is 0 if it is, and 1 if it is not. Small test faults are added to a copy of the data, so that a
    model cannot win by never raising an alarm. A model that has learned wear or a standing fault as normal fails.

    \b
    Example:
      stagewatch compare plant.yaml june.csv --model plant.model --model new.model
    """
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)
    if len(model) != 2:
        raise InputError("give --model twice: first the old model, then the new one")

    from stagewatch.pipeline.plant_file.convert import nearest
    from stagewatch.pipeline.plant_file.labels import read_labels
    from stagewatch.pipeline.plant_file.model_file import load_earlier_model, load_model

    old, new = load_earlier_model(model[0], plant), load_model(model[1], plant)
    known_faults = None if labels is None else read_labels(labels, plant)
    names = [sensor.name for sensor in old.layout.sensors]
    for name in set(accepted or ()) - set(names):
        raise InputError(f"--accepted: {name!r} is no sensor of {model[0]}; {nearest(name, names)}")
    allowed: set[tuple[str | None, str]] = {(None, name) for name in accepted or ()}
    if live:
        from stagewatch.pipeline.jobs.compare.accepted import accepted_in_the_job

        allowed |= accepted_in_the_job(plant_file, old.id)

    from stagewatch.pipeline.jobs.compare.job import run_compare

    if not run_compare(plant, data, old, new, known_faults, allowed):
        raise Exit(1)
