"""The `run` command's job, embedded."""

import gc
import logging
from contextlib import AbstractContextManager, nullcontext

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.pipeline.common.garbage import seldom_collecting
from stagewatch.pipeline.jobs.live.metrics import serve_metrics
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.embedded.checkpoints import CannotCheckpoint, StateFolder
from stagewatch.transforms.embedded.job import KafkaJob
from stagewatch.transforms.kafka.clients import Refused
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)


def run_job(
    plant: Plant, model: PlantModel, connection: Connection, state: str, metrics: str | None, stop: Stop
) -> None:
    """Returns when `stop` is requested."""
    with StateFolder(state) as folder:
        while True:
            every = plant.kafka.checkpoint_ms(on_cluster=False)
            job = KafkaJob(model, plant.feeds, plant.alignment, connection, folder, every, stop)
            _run(job, plant, connection, metrics)
            if stop.requested or not job.has_other_tags:
                return
            log.info("the promoted model has other tags, so the job starts again from its checkpoint")


def _run(job: KafkaJob, plant: Plant, connection: Connection, metrics: str | None) -> None:
    with _metrics(job, metrics) if metrics else nullcontext():
        servers = ", ".join(connection.servers)
        log.info("watching %s on %s; alarms go to %s", plant.layout.plant, servers, connection.alarms_topic)
        if connection.protocol == "SASL_PLAINTEXT":
            log.warning("`kafka.sasl` is set without `kafka.tls`, so the login is not encrypted")
        gc.freeze()  # what start-up made stays for good, so no search for cycles needs to visit it
        try:
            with seldom_collecting():
                job.run()
        except Refused as error:
            raise InputError(f"{plant.path}: {error}") from None
        except CannotCheckpoint as error:
            log.error("%s", error)
            raise SystemExit(1) from None


def _metrics(job: KafkaJob, address: str) -> AbstractContextManager[str]:
    health = job.health

    def state() -> JobState:
        """With the scores of every line, and not only of those that are plotted."""
        published = health.state()
        return msgspec.structs.replace(published, scores=job.scores.of(published.lines))

    probes = {"/health": lambda: "\n".join(health.state().heartbeat.problems), "/ready": health.not_ready}
    return serve_metrics(address, state, probes | {"/live": health.not_live})
