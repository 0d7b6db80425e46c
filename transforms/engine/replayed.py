"""The commands that a live job carried out, for a backtest to carry out again at the same steps."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.times import nearest_step, parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.grid import NEVER
from stagewatch.transforms.core.commands import LESSONS
from stagewatch.transforms.core.status import Receipt


class Replayed:
    """`models` holds each promoted model by its id. Of two receipts for one command and line, the later counts."""

    def __init__(self, receipts: Iterable[Receipt], models: Mapping[str, PlantModel], period_ms: int) -> None:
        self.models = dict(models)
        self._by_line: dict[str, list[tuple[int, Receipt]]] = {}
        applied = [each for each in {each.key: each for each in receipts}.values() if each.outcome == "applied"]
        self._lessons = {each.command.id: each for each in applied if each.command.action in LESSONS and not each.line}
        for receipt in applied:
            if whole := self._lessons.get(receipt.command.id):
                receipt = replace(receipt, command=whole.command)
            if receipt.line is not None and (whole or receipt.command.action not in LESSONS):
                step = nearest_step(parse_instant(receipt.effective), period_ms) if receipt.effective else NEVER
                self._by_line.setdefault(receipt.line, []).append((step, receipt))
        for own in self._by_line.values():
            own.sort(key=lambda entry: (entry[0], parse_instant(entry[1].command.time)))

    def interleaved(self, block: Steps, last_step: int | None) -> Iterator[tuple[list[Receipt], Steps]]:
        """The block in parts, each with the receipts of the commands that take effect just before it."""
        due: dict[int, list[Receipt]] = {0: []}
        own = self._by_line.get(block.line, ())
        if last_step is None:  # a line has no receipt for what the job was taught before it came
            had = {receipt.command.id for _, receipt in own}
            due[0] = [replace(each, line=block.line) for key, each in self._lessons.items() if key not in had]
        for step, receipt in own:
            row = int(np.searchsorted(block.steps, step))
            if (last_step is None or step > last_step) and row < len(block.steps):
                due.setdefault(row, []).append(receipt)
        for start, end in zip(due, [*list(due)[1:], len(block.steps)], strict=True):
            yield due[start], Steps(block.line, block.steps[start:end], block.values[start:end])
