"""What a fit learned and left out, as the model file keeps it."""

from typing import Literal

import msgspec

Treatment = Literal["normal", "slow", "wandering", "constant", "state", "unwatched", "noiseless"]  # the last: version 1


class SensorSummary(msgspec.Struct, frozen=True):
    """`noise` is the residual's standard deviation in the sensor's unit, and `explained` a share of its variance."""

    name: str
    stage: str
    treatment: Treatment
    noise: float = 0.0
    explained: float = 0.0
    lags: int = 0
    predictors: tuple[str, ...] = ()


class UpsetSummary(msgspec.Struct, frozen=True):
    """A period of the history that was left out, and the sensors that were furthest from normal in it."""

    start: str
    end: str
    steps: int
    sensors: tuple[str, ...]


class ShiftSummary(msgspec.Struct, frozen=True):
    """A period in which a sensor stood as much as `size` from its latest level, which the fit allowed for.

    gradual: it moved meanwhile, as with wear.
    """

    start: str
    end: str
    sensor: str
    size: float
    gradual: bool


class RecurringSummary(msgspec.Struct, frozen=True):
    """An event that came `count` times, usually `every` so many steps. Its `sensors` go unjudged for `steps`."""

    sensors: tuple[str, ...]
    count: int
    every: int
    steps: int


class ModeSummary(msgspec.Struct, frozen=True):
    """`spells` counts how often the history entered the mode, and `settle_steps` pass unjudged each time."""

    name: str
    steps: int
    spells: int
    settle_steps: int


class FitSummary(msgspec.Struct, frozen=True):
    """`false_alarms` and `alarm_share` are what the monitor gave on the history, at its limits.

    `extrapolated` says how those were set. `watched_share` is that of the history's time which a job would judge,
    on average over the sensors.
    """

    start: str
    end: str
    steps: int
    stopped_steps: int
    excluded_steps: int
    upsets: tuple[UpsetSummary, ...]
    sensors: tuple[SensorSummary, ...]
    notes: tuple[str, ...]
    extrapolated: bool = False
    false_alarms: int = msgspec.field(default=0, name="held_out_alarms")
    alarm_share: float = msgspec.field(default=0.0, name="held_out_alarm_share")
    modes: tuple[ModeSummary, ...] = ()
    shifts: tuple[ShiftSummary, ...] = ()
    watched_share: float | None = None
    recurring: tuple[RecurringSummary, ...] = ()
