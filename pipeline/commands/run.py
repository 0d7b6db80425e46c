from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from stagewatch.charts.core.errors import InputError


class LogFormat(StrEnum):
    plain = "plain"
    json = "json"


def run(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    model: Annotated[str, Option(metavar="FILE", help="The model that `fit` wrote.")],
    beam_args: Annotated[
        list[str] | None, Argument(metavar="[-- BEAM_OPTIONS...]", help="With --runner, the job goes to a cluster.")
    ] = None,
    state: Annotated[
        str | None, Option(metavar="DIR", help="The folder for checkpoints. Only a cluster needs none.")
    ] = None,
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve /metrics and the probes; on loopback without a host.")
    ] = None,
    log_format: Annotated[LogFormat, Option(help="How the log on standard error is written.")] = LogFormat.plain,
) -> None:
    """Follow the sensor topics and publish alarms, until stopped.

    After a stop or a crash, the same command goes on from its checkpoint.

    \b
    Example:
      stagewatch run plant.yaml --model plant.model --state state --metrics 9464
    """
    from stagewatch.pipeline.jobs.live.topics import connection_for
    from stagewatch.pipeline.plant_file import load_plant
    from stagewatch.transforms.kafka.stop import Stop

    plant = load_plant(plant_file)
    connection = connection_for(plant)
    on_cluster = _names_a_cluster(beam_args or [])
    if on_cluster and metrics:
        raise InputError("--metrics is for the embedded job; for a cluster, run `stagewatch metrics` beside it")
    if not on_cluster and state is None:
        raise InputError("--state DIR is missing: the job keeps its checkpoints there")
    stop = Stop() if on_cluster else Stop.on_signals()

    from stagewatch.pipeline.plant_file.model_file import load_model

    fitted = load_model(model, plant)
    if on_cluster or state is None:
        from stagewatch.transforms.cluster.job import run_on_cluster

        every = plant.kafka.checkpoint_ms(on_cluster=True)
        run_on_cluster(fitted, plant.feeds, plant.alignment, connection, beam_args or [], every)
        return

    from stagewatch.pipeline.jobs.live.logs import start_logging

    start_logging(as_json=log_format is LogFormat.json)  # before Beam is imported, which may log

    from stagewatch.pipeline.jobs.live.run import run_job

    run_job(plant, fitted, connection, state, metrics, stop)


def _names_a_cluster(beam_args: list[str]) -> bool:
    if beam_args and not any(word.partition("=")[0] == "--runner" for word in beam_args):
        raise InputError(f"{beam_args[0]}: Beam's options follow `--` and need a --runner; the embedded job takes none")
    return bool(beam_args)
