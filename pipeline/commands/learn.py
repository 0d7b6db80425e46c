"""`stagewatch learn`."""

from typing import Annotated

from typer import Argument, Option

from stagewatch.pipeline.commands.steering import PlantFile


def learn(
    plant_file: PlantFile,
    data: Annotated[list[str], Argument(metavar="DATA...", help="Archives that hold the faults, and the time before.")],
    labels: Annotated[str, Option(metavar="FILE", help="The faults, as CSV: line,start,end,description,advice.")],
    model: Annotated[str, Option(metavar="FILE", help="The model file to add them to.")],
) -> None:
    """Teach a model what labelled faults look like, so that it names them when they come back.

    Each is known by its description. One example is enough, and more of the same name widen it.

    \b
    Example:
      stagewatch learn plant.yaml march.csv --labels faults.csv --model plant.model
    """
    from stagewatch.pipeline.plant_file import load_plant

    plant = load_plant(plant_file)

    from stagewatch.pipeline.jobs.cases.learn import run_learn

    run_learn(plant, data, labels, model)
