"""The operators' pauses. Each scope has one, and a line or sensor is paused for as long as any that covers it lasts."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from stagewatch.charts.core.times import parse_instant
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.core.state import Pause


class PauseBook:
    """It holds each pause's command, from which a line that comes later gets its receipt."""

    def __init__(self, commands: Iterable[Command] = ()) -> None:
        self._by_scope = {(command.line, command.sensor): command for command in commands}

    def __iter__(self) -> Iterator[Command]:
        return iter(list(self._by_scope.values()))

    def take(self, command: Command) -> None:
        """A `pause` replaces the one of its own scope, and a `resume` ends that."""
        self._by_scope.pop((command.line, command.sensor), None)
        if command.until:
            self._by_scope[command.line, command.sensor] = command

    def until(self, line: str, sensor: str | None) -> str | None:
        covering = (self._by_scope.get((scope, sensor)) for scope in (None, line))
        return max((str(each.until) for each in covering if each), key=parse_instant, default=None)

    def forget(self, line: str) -> None:
        self._by_scope = {scope: command for scope, command in self._by_scope.items() if command.line != line}

    def drop_ended(self, next_steps: Mapping[str, int | None], now: int) -> None:
        """A pause of every line stays for as long as a line that comes later would need it."""
        for command in self:
            until = parse_instant(str(command.until))
            if not _still_paused(command.line, until, next_steps) and (command.line is not None or until <= now):
                del self._by_scope[command.line, command.sensor]

    def listed(self) -> list[Pause]:
        return [Pause(each.line, each.sensor, str(each.until), each.by, each.note, each.time) for each in self]


def in_force(pauses: Iterable[Pause], next_steps: Mapping[str, int | None], now: int) -> Iterator[Pause]:
    """A pause of every line that some lines have outlived is given for each of the others.

    next_steps: the instant of each line's next step, if it has had one.
    """
    for pause in pauses:
        until = parse_instant(pause.until)
        lines = _still_paused(pause.line, until, next_steps)
        if pause.line is None and len(lines) == len(next_steps) and (lines or until > now):
            yield pause
        else:
            yield from (msgspec.structs.replace(pause, line=line) for line in lines)


def _still_paused(scope: str | None, until: int, next_steps: Mapping[str, int | None]) -> list[str]:
    lines = next_steps.keys() if scope is None else next_steps.keys() & {scope}
    return [line for line in lines if (step := next_steps[line]) is None or step < until]
