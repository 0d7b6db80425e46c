"""Runs the plant's server and the forwarder side by side. Each fails and recovers by itself."""

import logging
import sqlite3
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.bridge.forwarder import Forwarder
from stagewatch.pipeline.jobs.bridge.source import Disconnected, PlantServer, require_extra
from stagewatch.pipeline.jobs.bridge.spool import Spool, SpoolFull, open_spool
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.web.metrics import metrics_port
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_LONGEST_WAIT = 10.0  # seconds between tries
_TIME_TO_DRAIN = 3.0  # seconds, after a request to stop
_RESUME_BELOW = 0.5  # of the spool's limit


def server_of(plant: Plant) -> PlantServer:
    """Refuses settings that cannot work, before anything connects."""
    try:
        if plant.opcua and not plant.mqtt:
            require_extra("opcua")
            from stagewatch.pipeline.jobs.bridge.opcua.follow import OpcUaServer

            return OpcUaServer(plant, plant.opcua)
        if plant.mqtt and not plant.opcua:
            require_extra("mqtt")
            from stagewatch.pipeline.jobs.bridge.mqtt import MqttBroker

            return MqttBroker(plant, plant.mqtt)
        raise InputError("`bridge` needs either an `opcua` section or an `mqtt` section, which names the server")
    except InputError as error:
        raise InputError(f"{plant.path}: {error}") from None


def run_bridge(
    plant: Plant,
    server: PlantServer,
    connection: Connection,
    *,
    folder: Path,
    limit: float,
    metrics: str | None,
    stop: Stop,
) -> None:
    """Returns when `stop` is requested. `limit` is the bytes that may wait for Kafka."""
    try:
        with open_spool(folder, plant.layout.plant, limit) as spool:
            with suppress(clients.Unreachable):
                clients.admin(connection).close()  # so that wrong credentials end the command at once
            bridge, registry = Bridge(server, spool, Forwarder(spool, connection)), CollectorRegistry()
            registry.register(bridge)
            with metrics_port(metrics, registry, {"/health": bridge.problem}) if metrics else nullcontext():
                bridge.run(stop)
    except sqlite3.Error as error:
        raise SystemExit(f"error: {folder}: cannot keep the messages there: {error}") from None


class Bridge:
    def __init__(self, server: PlantServer, spool: Spool, forwarder: Forwarder) -> None:
        self._server, self._spool, self._forwarder = server, spool, forwarder
        self._trouble = clients.Trouble(log, "connected again")

    def run(self, stop: Stop) -> None:
        finished = Stop()
        with ThreadPoolExecutor(1) as thread:
            forwarding = thread.submit(self._forwarder.run, finished)
            forwarding.add_done_callback(lambda _: setattr(stop, "requested", True))
            try:
                self._follow(stop)
                deadline = time.monotonic() + _TIME_TO_DRAIN
                while self._spool.waiting and time.monotonic() < deadline:
                    time.sleep(0.05)
            finally:
                finished.requested = True
        forwarding.result()
        log.info("stopped, with %s kept for the next start", counted(self._spool.waiting, "message"))

    def _follow(self, stop: Stop) -> None:
        spool, wait = self._spool, 0.0
        while not stop.requested:
            began = time.monotonic()
            try:
                self._server.follow(spool, stop)
            except SpoolFull:
                self._lose("the buffer is full of messages that wait for Kafka, so the plant's server is not read")
                while spool.size > _RESUME_BELOW * spool.limit and not stop.requested:
                    stop.sleep(0.2)
            except (Disconnected, InputError) as error:
                if isinstance(error, InputError) and not (self._server.status.connected or self._trouble.cause):
                    raise  # only at the first try, when somebody is there to mend it
                self._lose(str(error))
                wait = min(_LONGEST_WAIT, 2 * wait or 0.5) if time.monotonic() - began < 60 else 0.5
                stop.sleep(wait)

    def _lose(self, cause: str) -> None:
        if self._server.status.connected:
            self._trouble.cause = None  # a new loss is logged at once
        self._trouble.note(cause)
        self._server.status.connected = False

    def problem(self) -> str | None:
        status = self._server.status
        source = status.problem if status.connected else self._trouble.cause or "connecting"
        return "; ".join(filter(None, (source, self._forwarder.trouble.cause))) or None

    def collect(self) -> Iterator[Metric]:
        status, spool = self._server.status, self._spool
        for name, meaning, value in (
            ("healthy", "1 while /health finds nothing wrong.", not self.problem()),
            ("connected", "1 while the plant's server is followed.", status.connected),
            ("waiting", "Messages that Kafka has not yet confirmed.", spool.waiting),
            ("buffer_used", "The share of the buffer that those take.", spool.size / spool.limit),
        ):
            yield GaugeMetricFamily(f"stagewatch_bridge_{name}", meaning, value)
        for name, meaning, value in (
            ("published", "Messages that Kafka has confirmed.", self._forwarder.published),
            ("oversized", "Messages that were dropped, as too large for Kafka.", spool.oversized),
            ("filled_steps", "Steps that were taken from the server's history.", status.counts["filled"]),
            ("missed_steps", "Steps of a gap that the history did not have.", status.counts["missed"]),
            ("restamped", "Readings whose source time was too early or too late.", status.counts["restamped"]),
            ("rebirths", "Requests to a Sparkplug node for its birth messages.", status.counts["rebirths"]),
        ):
            yield CounterMetricFamily(f"stagewatch_bridge_{name}", meaning, value)
