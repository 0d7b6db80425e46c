"""Faults as people write them, such as `drift BED_DP at 2h for 30min size 5`, and their labels."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import cast, get_args

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import Duration, format_instant
from stagewatch.charts.models.simulation import Fault, FaultKind, check_fault, stage_of
from stagewatch.pipeline.jobs.simulate.kinds import is_state
from stagewatch.transforms.archives.formulas import escaped

_FORM = re.compile(
    r"\s*(?P<kind>\S+)\s+(?P<name>.+?)\s+at\s+(?P<start>\S+)(?:\s+for\s+(?P<length>\S+))?"
    r"(?:\s+size\s+(?P<size>[-+]?\d{1,9}(?:\.\d+)?))?(?:\s+on\s+(?P<line>\S+))?\s*"
)
_KINDS = get_args(FaultKind)
_USUAL_SIZES = {"spike": 10, "wear": 20}


def parse_faults(texts: Sequence[str], layout: Layout, steps: int, lines: Sequence[str]) -> dict[str, list[Fault]]:
    """Each line's faults. A fault is on every line unless it names one, and lasts to the end unless it says."""
    faults: dict[str, list[Fault]] = {line: [] for line in lines}
    for text in texts:
        try:
            fault, named = _parse(text, layout, steps)
            if named is not None and named not in faults:
                raise InputError(f"there is no line {named!r}; the lines are {', '.join(lines[:8])}")
        except InputError as error:
            raise InputError(f"--fault {text!r}: {error}") from None
        for line in lines if named is None else [named]:
            faults[line].append(fault)
    return faults


def labels_csv(layout: Layout, first_step: int, faults: Mapping[str, Sequence[Fault]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["line", "start", "end", "stage", "description"])
    for line, own in faults.items():
        for fault in sorted(own, key=lambda fault: fault.start):
            ends = (format_instant((first_step + fault.start + n) * layout.period_ms) for n in (0, fault.steps - 1))
            description = f"{fault.kind.replace('_', ' ')}: {fault.name}"
            writer.writerow([escaped(line), *ends, escaped(stage_of(layout, fault)), description])
    return text.getvalue().encode()


def _parse(text: str, layout: Layout, steps: int) -> tuple[Fault, str | None]:
    form = _FORM.fullmatch(text)
    if not form:
        raise InputError("write KIND NAME at TIME [for TIME] [size NUMBER] [on LINE], as in 'drift T1 at 2h for 30min'")
    if form["kind"] not in _KINDS:
        raise InputError(f"{form['kind']!r} is no kind of fault; the kinds are {', '.join(_KINDS)}")
    start = Duration.parse(form["start"]) // layout.period_ms
    length = 1 if form["kind"] == "spike" else steps
    if form["length"]:
        length = Duration.parse(form["length"]) // layout.period_ms
    size = float(form["size"] or _USUAL_SIZES.get(form["kind"], 4))
    fault = Fault(cast(FaultKind, form["kind"]), form["name"], start, min(length, steps - start), size)
    check_fault(layout, steps, fault)
    if fault.kind != "silent" and any(is_state(layout, tag) for tag in layout.sensors if tag.name == fault.name):
        raise InputError(f"{fault.name} is a state, and only the faults of numbers are simulated")
    if any(tag.formula for tag in layout.sensors if tag.name == fault.name):
        raise InputError(f"{fault.name} is a formula; give the fault to one of the tags that it reads")
    return fault, form["line"]
