"""Learning what faults looked like, by watching them as a job would have."""

from collections.abc import Iterable, Sequence
from functools import partial

import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.times import nearest_step, parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.examples import MOST_SIGNATURES, Example
from stagewatch.charts.known.signatures import Signature
from stagewatch.charts.monitor.line import LineMonitor

_GRACE = 10  # steps by which a trend may precede a fault's start, and a look at it follow the end
_SPACING = 8  # steps; looks come thick and fast while a fault changes, and would outvote the rest
_CREPT = 2.0  # times the size of a fault's process episodes


class _Fault:
    """sudden: its process episodes' signatures, with the rows that each rests on. slow: its trends'."""

    def __init__(self, example: Example, end_ms: int, period: int) -> None:
        self.example, self.steps = example, 0
        self.first, self.last = (nearest_step(time, period) for time in (parse_instant(example.seen), end_ms))
        self.sudden: dict[tuple[str | None, int], tuple[Signature, int]] = {}
        self.slow: list[Signature] = []

    def learned(self, model: PlantModel) -> Example | None:
        if not self.steps:
            return None
        space, most = model.signature_space(self.example.line), max((n for _, n in self.sudden.values()), default=0)
        chosen = space.typical([signature for signature, rows in self.sudden.values() if 2 * rows >= most])
        # Any fault that lasts leaves a trend, which says less of it, unless it has mostly crept.
        if (slow := space.typical(self.slow)) and space.size(slow[0]) > _CREPT * max(
            map(space.size, chosen), default=0
        ):
            chosen = [slow[0], *(chosen or slow[1:])]
        return msgspec.structs.replace(self.example, signatures=tuple(chosen[:MOST_SIGNATURES]))


def learn(model: PlantModel, blocks: Iterable[Steps], faults: Sequence[tuple[Example, int]]) -> list[Example | None]:
    """Each of the `faults`, which come with their ends, with its signatures. None for one that the data lacks.

    One that raises no episode gets no signature.
    """
    period, monitors, raised = model.layout.period_ms, dict[str, LineMonitor](), dict[str, int]()
    every, by_line = [_Fault(*fault, period) for fault in faults], dict[str, list[_Fault]]()
    for fault in every:
        by_line.setdefault(fault.example.line, []).append(fault)

    def listen(line: str, step: int, last: Alarm | None, signature: Signature, rows: int | None) -> None:
        since = raised.setdefault(last.id, parse_instant(last.time) // period) if last else step
        for fault in by_line[line]:
            if signature and fault.first <= step <= fault.last + _GRACE:
                if rows:
                    fault.sudden[last.id if last else None, step // _SPACING] = signature, rows
                elif since >= fault.first - _GRACE:  # wear that was there before is no part of it
                    fault.slow.append(signature)

    for line, steps, values in blocks:
        if not (model.serves(line) and len(steps) and any(steps[0] <= f.last + _GRACE for f in by_line.get(line, ()))):
            continue
        if line not in monitors:
            monitors[line] = LineMonitor(model, line)
            monitors[line].namer.listener = partial(listen, line)
        monitors[line].update(steps, values)
        for fault in by_line[line]:
            fault.steps += int(((fault.first <= steps) & (steps <= fault.last)).sum())
    return [fault.learned(model) for fault in every]
