"""`stagewatch notify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import Duration


def notify(
    plant_file: Annotated[str, Argument(metavar="PLANT", help="The plant file.")],
    state: Annotated[str, Option(metavar="DIR", help="The folder that keeps what is still to be delivered.")],
    alertmanager: Annotated[
        str | None, Option(metavar="URL", envvar="STAGEWATCH_ALERTMANAGER", help="Prometheus Alertmanager's address.")
    ] = None,
    webhook: Annotated[
        str | None, Option(metavar="URL", envvar="STAGEWATCH_WEBHOOK", help="An address to post each record to.")
    ] = None,
    token_file: Annotated[str | None, Option(metavar="FILE", help="Holds a bearer token for the receiver.")] = None,
    hold: Annotated[
        str, Option(metavar="TIME", help="The shortest time that an alert fires; set it above `group_interval`.")
    ] = "6min",
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve /metrics and /health; on loopback without a host.")
    ] = None,
) -> None:
    """Send episodes to Alertmanager or to a webhook, until stopped.

    Failed deliveries are tried again, and after a restart the same command goes on where it left off.

    \b
    Example:
      stagewatch notify plant.yaml --alertmanager http://127.0.0.1:9093 --state notify-state
    """
    from stagewatch.pipeline.common.tokens import read_token
    from stagewatch.pipeline.jobs.live.topics import connection_for
    from stagewatch.pipeline.plant_file import load_plant
    from stagewatch.transforms.kafka.stop import Stop

    plant = load_plant(plant_file)
    if bool(alertmanager) == bool(webhook):
        raise InputError("give either --alertmanager or --webhook; for both, run `notify` twice")
    try:
        hold_ms = int(Duration.parse(hold))
    except InputError as error:
        raise InputError(f"--hold: {error}") from None
    token = None if token_file is None else read_token(token_file)
    connection, stop = connection_for(plant), Stop.on_signals()

    from stagewatch.pipeline.jobs.live.logs import start_logging
    from stagewatch.pipeline.jobs.notify.alertmanager import PATH, AlertmanagerOutbox
    from stagewatch.pipeline.jobs.notify.endpoint import Endpoint
    from stagewatch.pipeline.jobs.notify.job import run_notify
    from stagewatch.pipeline.jobs.notify.webhook import WebhookOutbox

    if alertmanager:
        endpoint = Endpoint(alertmanager.rstrip("/").removesuffix(PATH) + PATH, "--alertmanager", token)
    else:
        endpoint = Endpoint(webhook or "", "--webhook", token)
    outbox = AlertmanagerOutbox(hold_ms) if alertmanager else WebhookOutbox()
    start_logging()
    run_notify(plant, connection, endpoint, outbox, folder=Path(state), metrics=metrics, stop=stop)
