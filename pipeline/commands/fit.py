"""`stagewatch fit`."""

from typing import Annotated

from typer import Argument, Option


def fit(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    data: Annotated[
        list[str], Argument(metavar="DATA...", help="Archives of normal running: files, folders or patterns.")
    ],
    model: Annotated[str, Option(metavar="FILE", help="Where to write the model.")],
    labels: Annotated[
        str | None, Option(metavar="FILE", help="Faults to leave out and learn, as CSV: line,start,end,description.")
    ] = None,
    start: Annotated[
        str | None, Option("--from", metavar="TIME", help="Learn from this date or time on, in the archive's zone.")
    ] = None,
    end: Annotated[str | None, Option("--to", metavar="TIME", help="And up to this one, which is included.")] = None,
    report: Annotated[str | None, Option(metavar="FILE", help="Write a page that shows what was learned.")] = None,
    known: Annotated[
        str | None,
        Option(metavar="FILE", help="Keep this model's known faults. Default: the replaced one's."),
    ] = None,
) -> None:
    """Learn normal running from history, and set the limits.

    Upsets, repairs and spells of wear inside the history are found, kept out of what is normal, and listed.

    \b
    Example:
      stagewatch fit plant.yaml january.csv february.csv --model plant.model --report fit.html
    """
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)

    from stagewatch.pipeline.jobs.fit import run_fit

    if labels is None:
        run_fit(plant, data, model, start, end, report, known_path=known)
        return

    from stagewatch.pipeline.common.outputs import refuse_overwriting
    from stagewatch.pipeline.plant_file.labels import excluding, read_labels, warn_of_other_lines
    from stagewatch.transforms.graph.arguments import read_model

    refuse_overwriting(filter(None, [model, report]), [labels])
    known_faults = read_labels(labels, plant)
    run_fit(excluding(plant, known_faults), data, model, start, end, report, known_faults, known)
    warn_of_other_lines(known_faults, read_model(model).lines)
