"""The job behind `console`."""

import logging
import math
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.cases.store import open_cases
from stagewatch.pipeline.jobs.cases.keeper import keeping
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.jobs.console.server import serve_console
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.commands import Command, new_command
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.commands import publish_command
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_ASK_EVERY = 120  # seconds; the job goes on for ten minutes
_UNREACHABLE = "The console cannot reach Kafka, so this page is out of date. It keeps trying."
_REFUSED = (
    "Kafka does not let the console read the job's state, so this page is out of date. The console's log says why."
)


def run_console(
    plant: Plant, connection: Connection, *, address: str, token: str | None, names: Collection[str], stop: Stop
) -> None:
    """Returns when `stop` is requested. Without a `token` the page is read-only."""
    send = partial(publish_command, connection)
    controls = Controls(token, send) if token else None
    with open_cases(plant) as cases:
        board = Board(plant.layout, cases, plant.timezone, plant.alignment.max_silence)
        with (
            PlotRequests(board, send) as requests,
            serve_console(board, address, controls, names, requests.ask) as url,
            keeping(cases, connection, plant.layout.plant) as keeper,
        ):
            log.info("the console is at %s%s", url, "" if controls else ", read-only")
            _follow(board, connection, keeper, stop)


class PlotRequests:
    """In a large fleet, a job publishes a quiet line's readings only while it is asked to. No page waits for that."""

    def __init__(self, board: Board, send: Callable[[Command], object]) -> None:
        self._board, self._send = board, send
        self._asked: dict[str, float] = {}
        self._sender = ThreadPoolExecutor(1, "plots")

    def __enter__(self) -> "PlotRequests":
        return self

    def __exit__(self, *_: object) -> None:
        self._sender.shutdown(wait=False, cancel_futures=True)

    def ask(self, line: str) -> None:
        state, now = self._board.state, time.monotonic()
        if state is None or self._board.warnings or line not in state.lines or len(state.plotted) >= len(state.lines):
            return
        if now - self._asked.get(line, -math.inf) > _ASK_EVERY:
            self._asked[line] = now
            self._sender.submit(self._publish, line)

    def _publish(self, line: str) -> None:
        try:
            self._send(new_command("plot", self._board.layout.plant, "console", line=line))
        except (clients.Unreachable, InputError) as error:
            log.warning("could not ask for the readings of line %s: %s", line, error)


def _follow(board: Board, connection: Connection, keeper: clients.Trouble, stop: Stop) -> None:
    trouble = clients.Trouble(log, "Kafka answers again")
    with JobReader(connection, board.layout.plant, history=True) as reader:
        while not stop.requested:
            try:
                news = reader.poll()
            except (clients.Unreachable, InputError) as error:
                trouble.note(str(error))
                board.take([], None, [_UNREACHABLE if isinstance(error, clients.Unreachable) else _REFUSED])
                stop.sleep(1)
                continue
            trouble.clear()
            board.is_keeping = keeper.cause is None
            if reader.caught_up:
                board.take(news, reader.state, reader.troubles())
            else:  # an old state must not pass for the present one
                board.take(news, None, board.warnings)
