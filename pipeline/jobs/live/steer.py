"""The jobs behind `accept`, `pause`, `promote` and `commands`."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import Duration, local_clock
from stagewatch.charts.core.wording import counted, plain
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.live.logs import start_logging
from stagewatch.pipeline.jobs.live.topics import connection_for
from stagewatch.pipeline.jobs.operating.episodes import read_alarm
from stagewatch.pipeline.jobs.operating.follow import TopicFollower
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant, load_plant
from stagewatch.transforms.core.commands import Action, Command, new_command, new_pause
from stagewatch.transforms.core.status import Receipt, read_status
from stagewatch.transforms.kafka.clients import Unreachable
from stagewatch.transforms.kafka.commands import publish_command
from stagewatch.transforms.kafka.connection import Connection

_WAIT_SECONDS = 120


class CommandSender:
    """Checks each command as far as can be done without the job. With `wait`, it also waits for the job's receipt."""

    def __init__(self, plant: Plant, connection: Connection, by: str | None, note: str, wait: bool) -> None:
        self._plant, self._name, self._connection = plant, plant.layout.plant, connection
        self._by, self._note, self._wait = by, note, wait

    def accept(self, episode_id: str, undo: bool) -> None:
        def command(job: JobReader) -> Command:
            state = job.require_state()
            earlier = undo and episode_id not in state.accepted and self._line_of_acceptance(episode_id)
            return self._new(
                "undo" if undo else "accept", line=earlier or state.line_of(episode_id, undo), episode=episode_id
            )

        self._send(command)

    def pause(self, length: str, line: str | None, sensor: str | None) -> None:
        if sensor is not None and all(each.name != sensor for each in self._plant.layout.sensors):
            raise InputError(f"{self._plant.path} has no sensor {sensor}")
        command = new_pause(self._name, Duration.parse(length), self._by, note=self._note, line=line, sensor=sensor)
        self._send(lambda _: command)

    def retire(self, line: str) -> None:
        self._send(lambda _: self._new("retire", line=line))

    def promote(self, path: str) -> None:
        from stagewatch.pipeline.plant_file.model_file import load_model

        model = load_model(path, self._plant)
        self._send(lambda _: self._new("promote", model=model.id), model.to_bytes())

    def rename(self, fault: str, name: str) -> None:
        self._send(lambda _: self._new("rename", fault=fault, **({"name": name} if name else {})))

    def _new(self, action: Action, **fields: str) -> Command:
        return new_command(action, self._name, self._by, note=self._note, **fields)

    def _line_of_acceptance(self, episode_id: str) -> str | None:
        """A job that was upgraded from release 0.2 can undo earlier acceptances, but does not list them."""
        with TopicFollower(self._connection, [self._connection.alarms_topic]) as follower:
            records = filter(None, (read_alarm(message.value) for message in follower.to_end()))
            return next((each.line for each in records if (each.id, each.reason) == (episode_id, "accepted")), None)

    def _send(self, make: Callable[[JobReader], Command], model_file: bytes = b"") -> None:
        with JobReader(self._connection, self._name) as job:
            job.look()
            publish_command(self._connection, command := make(job), model_file)
            terminal.say(f"Sent: {command.summary}.")
            if silence := job.silence():
                terminal.warn(f"{silence} The command waits for a job that goes on from its checkpoint.")
            if self._wait:
                _await_receipt(job, command)


def _await_receipt(job: JobReader, command: Command) -> None:
    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline:
        for receipt in job.poll():
            if isinstance(receipt, Receipt) and (receipt.command.id, receipt.line) == (command.id, command.line):
                if receipt.outcome == "refused":
                    raise InputError(f"the job refused the command: {receipt.reason}")
                terminal.say(f"The job has carried it out{f', from {receipt.effective}' if receipt.effective else ''}.")
                if receipt.paused_until not in (None, command.until):
                    terminal.warn(f"A pause of every line still holds, until {receipt.paused_until}.")
                return
    sys.exit(f"error: no receipt has come in {_WAIT_SECONDS} s; the command may still be carried out")


@contextmanager
def connected(plant_file: str) -> Iterator[tuple[Plant, Connection]]:
    """A broker that is away ends the command with status 1."""
    plant = load_plant(plant_file)
    connection = connection_for(plant)
    start_logging()
    try:
        yield plant, connection
    except Unreachable as error:
        sys.exit(f"error: {plain(error)}")


def list_commands(plant: Plant, connection: Connection, as_json: bool) -> None:
    """What became of each command, by the receipts on the status topic."""
    with TopicFollower(connection, [connection.status_topic]) as follower:
        others = (b"state/", b"readings/", b"heartbeat/")
        records = (read_status(each.value) for each in follower.to_end() if not (each.key or b"").startswith(others))
        found = {each.key: each for each in records if isinstance(each, Receipt)}
        if follower.missing:
            raise InputError(f"the topic {connection.status_topic} does not exist, so the job has kept no receipts")
    receipts = [receipt for receipt in found.values() if receipt.command.plant == plant.layout.plant]
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(receipts))
        return
    shown = [receipt for receipt in receipts if receipt.line == receipt.command.line]
    if shown:
        headers = [f"sent ({plant.timezone})", "by", "command", "outcome", "note"]
        terminal.table(headers, (_row(receipt, plant.timezone) for receipt in shown))
    terminal.say(f"{counted(len(shown), 'command')}.", "bold")


def _row(receipt: Receipt, zone: str) -> list[str]:
    command = receipt.command
    detail = f": {receipt.reason}" if receipt.reason else ""
    detail += f" from {local_clock(receipt.effective, zone)}" if receipt.effective else ""
    return [local_clock(command.time, zone)[:19], command.by, command.summary, receipt.outcome + detail, command.note]
