"""An episode as the database keeps it, with what operators said about it. Times are milliseconds. Light to import."""

from typing import Annotated, Literal, get_args

import msgspec

from stagewatch.charts.core.alarms import Alarm, Reason, Severity
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.known.examples import LONGEST_ADVICE, LONGEST_NAME
from stagewatch.transforms.core.clock import wall_clock

CaseVerdict = Literal["fault", "instrument", "intended", "false_alarm"]
FAULTS: tuple[CaseVerdict, ...] = ("fault", "instrument")  # these may have a name, and are left out of a fit


class Act(msgspec.Struct, frozen=True, kw_only=True):
    """One thing that an operator did. A `verdict` replaces the case's earlier one, with its `name` and `advice`."""

    time: int
    by: Annotated[str, msgspec.Meta(max_length=1000)]
    acknowledge: bool = False
    text: Annotated[str, msgspec.Meta(max_length=4000)] = ""
    verdict: CaseVerdict | None = None
    name: Annotated[str, msgspec.Meta(max_length=LONGEST_NAME)] = ""
    advice: Annotated[str, msgspec.Meta(max_length=LONGEST_ADVICE)] = ""


def verdict_of(text: str | None) -> CaseVerdict | None:
    for verdict in get_args(CaseVerdict):
        if text and text.lower().replace("-", " ").replace("_", " ") == verdict.replace("_", " "):
            return verdict
    if text:
        raise InputError(f"{text[:60]!r} is no verdict; those are {', '.join(get_args(CaseVerdict))}")
    return None


def new_act(
    by: str, *, acknowledge: bool = False, text: str = "", verdict: str | None = None, name: str = "", advice: str = ""
) -> Act:
    """A `name` without a verdict is that of a fault. Raises `InputError` for an act that makes no sense."""
    by, name, advice = (" ".join(each.split()) for each in (by, name, advice))
    verdict = verdict_of(verdict) or ("fault" if name else None)
    fields = {"by": by, "text": text.strip(), "verdict": verdict, "name": name, "advice": advice}
    try:
        act = msgspec.convert(fields | {"time": wall_clock(), "acknowledge": acknowledge}, Act)
        msgspec.json.encode(act)
    except ValueError as error:
        raise InputError(f"this cannot be kept: {error}") from None
    if not by:
        raise InputError("give your name, which is kept with what you write")
    if name and verdict not in FAULTS:
        raise InputError("only a fault or an instrument takes a name; write the rest as a note")
    if advice and not name:
        raise InputError("advice is given when a fault comes back, so it needs the fault's name")
    if not (acknowledge or act.text or verdict):
        raise InputError("there is nothing to keep; acknowledge the episode, or give a note or a verdict")
    return act


class Case(msgspec.Struct, frozen=True, kw_only=True):
    """diagnosis: the record that stands for the episode. severity: the highest that it has reached.

    onset: as its first record gave it. latest: the time of its last record. acts: oldest first.
    verdict, name, advice: as they stand now.
    """

    id: str
    line: str
    severity: Severity
    onset: int
    raised: int
    latest: int
    cleared: int | None
    reason: Reason | None
    verdict: CaseVerdict | None
    name: str
    advice: str
    diagnosis: Alarm
    acts: list[Act]

    @property
    def acknowledged(self) -> Act | None:
        """Whoever gives a verdict has seen the episode too."""
        return next((act for act in self.acts if act.acknowledge or act.verdict), None)


class CaseQuery(msgspec.Struct, frozen=True, kw_only=True):
    """The episodes that were open at some time from `start` to `end`, and that fit all else that is given.

    stage, sensor: named by any of its records. verdict: `none` finds those that have none. most: the newest so many.
    """

    start: int | None = None
    end: int | None = None
    line: str | None = None
    stage: str | None = None
    sensor: str | None = None
    verdict: CaseVerdict | Literal["none"] | None = None
    most: int | None = None
