"""The job behind `demo --live`: simulated trains, the engine and the console, all in this process."""

import secrets
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from tempfile import TemporaryDirectory

import numpy as np

from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.core.layout import DEFAULT_LINE, Layout
from stagewatch.charts.core.times import Duration
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.fit import fit
from stagewatch.charts.models.simulation import Fault, simulate_blocks
from stagewatch.pipeline.cases.store import open_cases
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.cases.keeper import teach
from stagewatch.pipeline.jobs.console.board import Board
from stagewatch.pipeline.jobs.console.controls import Controls
from stagewatch.pipeline.jobs.console.server import serve_console
from stagewatch.pipeline.jobs.demo import train
from stagewatch.pipeline.jobs.simulate.faults import parse_faults
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.load import parse_plant
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import Order
from stagewatch.transforms.engine.outputs import EngineOutput
from stagewatch.transforms.engine.summary import JobHealth, job_state
from stagewatch.transforms.kafka.stop import Stop

_LINES = ("train-1", "train-2", "train-3")
_PAST = Duration.parse("1d")  # is run at once, so that the page has a history
_LENGTH = Duration.parse("30d")
_SPEED = 60
_RECALIBRATION = "sensor_bias PROPANE_P at 23h size 10"  # lasts, so that there is something to accept
_STEPS_AT_A_TIME = 240  # an engine keeps few more for plots


def run_live_demo(address: str, seed: int, stop: Stop) -> None:
    """Returns when `stop` is requested, or after half a day, when the simulated month is over."""
    plant = parse_plant(train.plant_text(), "lng-train.yaml")
    with TemporaryDirectory() as folder, open_cases(replace(plant, database_file=f"{folder}/demo.sqlite")) as cases:
        _run(plant, Board(plant.layout, cases), address, seed, stop)


def _run(plant: Plant, board: Board, address: str, seed: int, stop: Stop) -> None:
    layout = plant.layout
    board.take([], None, ["The demo is fitting its model."])
    commands: deque[Command] = deque()  # filled by the server's threads
    controls = Controls(secrets.token_hex(16), commands.append, board.time_on)
    with serve_console(board, address, controls) as url:
        terminal.say(train.FITTING)
        steps = train.HISTORY // layout.period_ms
        values = np.concatenate([*simulate_blocks(layout, steps, (), (seed, len(_LINES)), train.LEVELS)])
        model = fit(layout, [Steps(DEFAULT_LINE, np.arange(steps), values)], plant.fit_settings)
        job = LocalJob(train.taught(model), board, (wall_clock() - _PAST) // layout.period_ms)
        trains = {line: _readings(layout, number, seed) for number, line in enumerate(_LINES)}

        def advance(length_ms: int) -> bool:
            rows = {line: np.array([*islice(own, length_ms // layout.period_ms)]) for line, own in trains.items()}
            return job.advance(rows)

        advance(_PAST)
        terminal.say("Three LNG trains are running, at a minute a second. End them with Ctrl-C.")
        terminal.say(f"Open {url}#token={controls.token}", "bold")
        while not stop.requested and advance(_SPEED * 1000):
            stop.sleep(1)
            teach(board.cases, layout.plant, commands.append)
            while commands:
                job.carry_out(commands.popleft())


class LocalJob:
    """An engine that gives a board what a job would publish. Its clock is the readings' own, from `first_step` on."""

    def __init__(self, model: PlantModel, board: Board, first_step: int) -> None:
        self._engine, self._board = Engine(Context(model, Alignment(), plots=True)), board
        self._model, self._period, self._step = model, model.layout.period_ms, first_step

    def advance(self, rows: dict[str, Floats]) -> bool:
        """Take as many steps of each line. Returns whether there were any."""
        count = min(map(len, rows.values()))
        for start in range(0, count, _STEPS_AT_A_TIME):
            steps = self._step + np.arange(min(_STEPS_AT_A_TIME, count - start))
            self._step += len(steps)
            blocks = (Steps(line, steps, values[start : start + len(steps)]) for line, values in rows.items())
            self._publish(*(self._engine.monitor(block, self._now) for block in blocks))
        return count > 0

    def carry_out(self, command: Command) -> None:
        self._publish(self._engine.command(Order(command), self._now))

    @property
    def _now(self) -> int:
        return (self._step - 1) * self._period

    def _publish(self, *outputs: EngineOutput) -> None:
        now, summary = self._now, self._engine.summarise(self._now)
        job = JobHealth(self._model.layout.plant, self._period, "embedded", self._model.id, started=now)
        alarms = sorted((alarm for output in outputs for alarm in output.alarms), key=lambda alarm: alarm.time)
        receipts = (receipt for output in outputs for receipt in output.receipts)
        self._board.cases.add([*alarms, *(record for record in summary.plots if record.episode)])
        self._board.cases.reconcile(state := job_state(job, [summary], now))
        self._board.take([*receipts, *summary.plots], state, [])


def _readings(layout: Layout, number: int, seed: int) -> Iterator[Floats]:
    """A row for each step. Each train goes through the demo's faults again and again, at its own times."""
    steps, cycle = _LENGTH // layout.period_ms, train.RUN // layout.period_ms

    def parsed(*texts: str) -> list[Fault]:
        return parse_faults(texts, layout, steps, [DEFAULT_LINE])[DEFAULT_LINE]

    starts = range(number * cycle * 5 // 16, steps - cycle, cycle)
    faults = [fault._replace(start=start + fault.start) for start in starts for fault in parsed(*train.FAULTS)]
    lasting = parsed(_RECALIBRATION) if number == 0 else []
    for block in simulate_blocks(layout, steps, faults + lasting, (seed, number), train.LEVELS):
        yield from block
