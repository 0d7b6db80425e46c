"""The alarm record, as it is published."""

from typing import Literal, get_args

import msgspec

Fault = Literal["process_shift", "sensor_bias", "spike", "drift", "variance", "stuck", "silent"]
Category = Literal["process", "trend", "data"]
Severity = Literal["low", "medium", "high"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)  # the lowest first
Reason = Literal["normal", "accepted", "stopped", "paused", "new_model"]


class FaultyStage(msgspec.Struct, frozen=True):
    """`p_value` is the chance of evidence this strong in a healthy stage; a data alarm has none."""

    name: str
    p_value: float | None = None


class Forecast(msgspec.Struct, frozen=True):
    """When a level will reach an operating `limit`, with a 90% interval. `latest` is None if it may never."""

    limit: float
    time: str
    earliest: str
    latest: str | None


class FaultyVariable(msgspec.Struct, frozen=True):
    """`shift` is how far the fault has moved the variable, in `unit`.

    For a spike it is the height, and for `variance` the rise in the noise's standard deviation.
    `fault` and `onset` are this variable's own; the record's are those of its first variable.
    actual, expected: its recent level, and where it should be. rate: in `unit` a day, in a trend episode.
    """

    name: str
    stage: str
    shift: float
    unit: str
    fault: Fault
    onset: str
    actual: float | None = None
    expected: float | None = None
    rate: float | None = None
    forecast: Forecast | None = None


class ChartSignal(msgspec.Struct, frozen=True):
    """A chart that was above its limit. `variables` are those it selected, if it selects any."""

    name: str
    statistic: float
    limit: float
    variables: tuple[str, ...] = ()


class Trait(msgspec.Struct, frozen=True):
    """One sensor's part in a fault's signature, in its unit: its shift, and the noise added about its level.

    step_shift, step_noise: the same for its error from the one-step prediction.
    """

    name: str
    shift: float
    step_shift: float
    noise: float
    step_noise: float


class Resemblance(msgspec.Struct, frozen=True):
    """A known fault. `similarity` is 1 at most, and `seen` is when the most similar example of it began."""

    name: str
    similarity: float
    seen: str
    advice: str = ""


class Alarm(msgspec.Struct, frozen=True, kw_only=True):
    """One event of an episode. `id` names the episode, and `(id, event, time)` the record.

    reason: why it was cleared, in a `cleared` record. mode: the operating mode, where the plant has several.
    """

    schema: int = 1
    id: str
    event: Literal["raised", "updated", "cleared"]
    category: Category
    plant: str
    line: str
    time: str
    onset: str
    fault: Fault
    stages: tuple[FaultyStage, ...]
    variables: tuple[FaultyVariable, ...]
    charts: tuple[ChartSignal, ...]
    model: str
    message: str
    severity: Severity = "medium"
    reason: Reason | None = None
    mode: str | None = None
    resembles: Resemblance | None = None
    signature: tuple[Trait, ...] = ()

    def to_json(self) -> bytes:
        return msgspec.json.encode(self)
