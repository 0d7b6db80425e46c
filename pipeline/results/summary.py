"""summary.json. Instants are ISO 8601 in UTC, and lengths of time are seconds.

A field added since the first release has a default, so that older summaries still open.
"""

from typing import Literal

import msgspec

from stagewatch.charts.core.alarms import FaultyVariable

SIGNIFICANCE = 0.05


class ModeSteps(msgspec.Struct):
    steps: int
    alarm_steps: int


class LineSummary(msgspec.Struct):
    """One line. A step is watched if a chart scored it, which none does while the plant is stopped.

    moved: how far each sensor is from its fitted level at the end, in its unit.
    stage_steps: the watched steps of each stage that has its own `running_when`.
    """

    line: str
    start: str
    end: str
    steps: int
    watched_steps: int
    signal_steps: int
    alarm_steps: int
    process_episodes: int
    data_episodes: int
    limits: dict[str, float]
    trend_episodes: int = 0
    modes: dict[str, ModeSteps] = {}
    moved: dict[str, float] = {}
    stage_steps: dict[str, int] = {}


class Budget(msgspec.Struct):
    """Process episodes in healthy time, which is the watched time outside every label, against what is allowed.

    p_value: the chance of this many or more, if false alarms came at the budgeted rate.
    within_budget: None without labels, when an episode may as well be a real fault.
    alarm_share: the part of the healthy time with a process episode open.
    longest_episode: the id of the one that was open for the most healthy time.
    too_long_in_alarm: that share or that time is more than allowed.
    """

    false_alarm_every_seconds: float
    healthy_seconds: float
    allowed: float
    unlabelled_episodes: int
    p_value: float
    within_budget: bool | None
    signal_share: float | None
    alarm_share: float | None = None
    allowed_alarm_share: float | None = None
    longest_episode: str | None = None
    longest_episode_seconds: float | None = None
    allowed_episode_seconds: float | None = None
    too_long_in_alarm: bool | None = None

    @property
    def too_many_alarms(self) -> bool:
        return self.p_value < SIGNIFICANCE


class AcceptedChange(msgspec.Struct, kw_only=True):
    """An episode whose change became the new normal. labelled: it began within a label."""

    episode: str
    line: str
    raised: str
    accepted: str
    variables: tuple[FaultyVariable, ...]
    labelled: bool = False


class Wear(msgspec.Struct):
    """A trend episode that is still open at the end, as its latest record has it."""

    episode: str
    line: str
    variable: FaultyVariable


class LabelResult(msgspec.Struct, kw_only=True):
    """What became of one label. The `named_` fields are the diagnosis ten steps after the fault was found.

    unwatched: why the line was not watched for most of the label, if it was not.
    resembles: the last known fault that it was taken for. right_name: whether that is its description.
    """

    line: str
    start: str
    end: str
    stages: tuple[str, ...]
    description: str
    outcome: Literal["found", "missed", "no_data"] = "no_data"
    already_in_alarm: bool = False
    unwatched: str | None = None
    episode: str | None = None
    episodes: int = 0
    delay_seconds: float | None = None
    named_stage: str | None = None
    named_fault: str | None = None
    named_variables: tuple[str, ...] = ()
    right_stage: bool | None = None
    signal_share: float | None = None
    resembles: str | None = None
    right_name: bool | None = None


class Verdict(msgspec.Struct):
    """`with_stage` counts the labels, found or missed, that name a stage, and `unwatched` the misses in
    periods that were not watched.
    """

    found: int
    missed: int
    no_data: int
    right_stage: int
    with_stage: int
    false_alarms: int
    median_delay_seconds: float | None
    mean_signal_share: float | None
    faults: list[LabelResult]
    unwatched: int = 0
    right_name: int = 0
    wrong_name: int = 0


class Unused(msgspec.Struct):
    """How many rows and values were not used, by reason, and the same in sentences."""

    rows: dict[str, int]
    values: dict[str, int]
    notes: list[str]


class Summary(msgspec.Struct, kw_only=True):
    """`episodes_per_day` is the alarm load: process and data episodes for each day that one line has data.

    accepted: the first 1,000 changes that became normal. wearing: the trends that are open at the end.
    """

    schema: int = 1
    plant: str
    model: str
    period_seconds: float
    start: str
    end: str
    steps: int
    process_episodes: int
    data_episodes: int
    trend_episodes: int = 0
    open_at_end: int
    episodes_per_day: float
    episodes_by_fault: dict[str, int]
    episodes_by_stage: dict[str, int]
    episodes_by_severity: dict[str, int] = {}
    episodes_by_reason: dict[str, int] = {}
    budget: Budget
    labels: Verdict | None
    accepted: list[AcceptedChange] = []
    wearing: list[Wear] = []
    unused: Unused
    lines: list[LineSummary]

    def to_json(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode(self)) + b"\n"
