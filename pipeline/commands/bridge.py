"""`stagewatch bridge`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def bridge(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file, with an `opcua` or `mqtt` section.")],
    state: Annotated[
        str, Option(metavar="DIR", help="The folder that keeps what Kafka does not yet have.")
    ] = "bridge-state",
    buffer: Annotated[float, Option(metavar="MB", min=0.001, help="How much may wait there for Kafka.")] = 1000,
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve /metrics and /health; on loopback without a host.")
    ] = None,
) -> None:
    """Publish the readings of an OPC UA server or an MQTT broker to the stages' topics, until stopped.

    It reconnects by itself, and after a restart the same command goes on where it left off.

    \b
    Example:
      stagewatch bridge plant.yaml
    """
    from stagewatch.pipeline.jobs.bridge.job import run_bridge, server_of
    from stagewatch.pipeline.jobs.live.logs import start_logging
    from stagewatch.pipeline.jobs.live.topics import connection_for
    from stagewatch.pipeline.plant_file import load_plant
    from stagewatch.transforms.kafka.stop import Stop

    plant = load_plant(plant_file)
    connection, stop = connection_for(plant), Stop.on_signals()
    start_logging()
    run_bridge(plant, server_of(plant), connection, folder=Path(state), limit=buffer * 1e6, metrics=metrics, stop=stop)
