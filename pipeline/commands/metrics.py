"""`stagewatch metrics`."""

from typing import Annotated

from typer import Option

from stagewatch.pipeline.commands.steering import PlantFile


def metrics(
    plant_file: PlantFile,
    listen: Annotated[str, Option(metavar="[HOST:]PORT", help="Where to serve; on loopback without a host.")] = "9464",
) -> None:
    """Serve Prometheus metrics and /health for a job on a cluster, until stopped.

    They are those of `run --metrics`, and come from the state that the job publishes.

    \b
    Example:
      stagewatch metrics plant.yaml --listen 9464
    """
    from stagewatch.pipeline.jobs.live.steer import connected
    from stagewatch.pipeline.jobs.operating.metrics import run_metrics
    from stagewatch.transforms.kafka.stop import Stop

    with connected(plant_file) as (plant, connection):
        run_metrics(plant.layout.plant, connection, listen, Stop.on_signals())
