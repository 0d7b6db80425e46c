"""Publishes what a job says of itself, on any runner: its state and heartbeat, receipts, and readings to plot."""

import logging
from collections.abc import Callable, Iterable

import msgspec

from stagewatch.transforms.core.plots import PlotRecord
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.core.status import Receipt
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.publisher import OutgoingRecord
from stagewatch.transforms.kafka.side import SidePublisher

log = logging.getLogger(__name__)
_MOST_PLOTS_WAITING = 500


def publish_state(status: SidePublisher, state: JobState) -> None:
    records = [*state.to_records(), (state.heartbeat.key, msgspec.json.encode(state.heartbeat))]
    status.publish_latest([OutgoingRecord(status.topic, *record) for record in records])


def publish_plots(
    connection: Connection, publisher: Callable[[str], SidePublisher], plots: Iterable[PlotRecord]
) -> None:
    """Nothing waits for them, and a topic that takes none is sent none."""
    for readings in plots:
        side = publisher(connection.status_topic if readings.episode else connection.plots_topic)
        if side.working and len(side) < _MOST_PLOTS_WAITING:
            side.publish([OutgoingRecord(side.topic, readings.key, msgspec.json.encode(readings))])


def receipt_record(connection: Connection, receipt: Receipt) -> OutgoingRecord:
    """It also logs the receipt; that of a command for every line once, and not for each."""
    command = receipt.command
    what = f"{command.summary}, by {command.by}"
    if receipt.outcome == "refused":
        log.warning("refused: %s: %s", what, receipt.reason)
    elif receipt.line == command.line:
        log.info("applied: %s%s", what, f", from {receipt.effective}" if receipt.effective else "")
    return OutgoingRecord(connection.status_topic, receipt.key, msgspec.json.encode(receipt))
