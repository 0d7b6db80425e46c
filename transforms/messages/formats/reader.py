"""What a message format provides, and what all formats do alike."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from stagewatch.charts.core.layout import default_max_silence
from stagewatch.charts.core.times import nearest_step
from stagewatch.transforms.messages import fields
from stagewatch.transforms.messages.envelopes.message import Message
from stagewatch.transforms.messages.fields import BadMessage, Sample, shown
from stagewatch.transforms.messages.memory import Memory, Sender, storable
from stagewatch.transforms.messages.settings import Format
from stagewatch.transforms.messages.tags import Tags

_ANY_UNIT = Format()  # Kafka means milliseconds, but some producers give it seconds
_MOST_RIVALS = 16
_MOST_SENDERS = 1_000_000


class SharedTag(BadMessage):
    """Two sources send one tag."""


class Reader(ABC):
    """Reads one topic's messages. What it remembers of earlier ones is in `memory`, by partition.

    left_out: why parts of the last messages were not read, though their other readings count.
    """

    how_to_tell_apart = "give each a name of its own"  # two sources of one tag

    def __init__(self, settings: Format, tags: Tags) -> None:
        self.settings = settings
        self.tags = tags
        self.memory: dict[int, Memory] = defaultdict(Memory)
        self.left_out: list[str] = []
        self._last_stamp: Any = None  # a message's tags mostly share one
        self._last_time = 0

    @abstractmethod
    def read(self, message: Message) -> Iterable[Sample]:
        """The samples in a message. Raises `BadMessage`, and then none of them counts."""

    def line(self, message: Message, *records: Any, default: Any = None) -> str:
        """The line, from where the settings say: the key, or a field of the first of `records` that has it."""
        path = self.settings.line_field
        if self.settings.line_from_key:
            if not (key := message.key()):
                raise BadMessage("the message has no key, and `line_from_key` takes the line from it")
            return fields.line_name(key)
        if path is None:
            return fields.line_name(default)
        for record in records:
            if (found := fields.find(record, path)) is not None:
                return fields.line_name(found)
        raise BadMessage(f"the line's field `{path}` is missing")

    def time(self, message: Message, what: str, own: Any, sent: Any = None) -> int:
        """The time that `time_from` asks for. `own` is the tag's stamp and `sent` the message's; None is no stamp."""
        source = self.settings.time_from
        stamp = own if source == "tag" and own is not None else sent
        if source == "message" and stamp is None and message.time is None:
            stamp = own
        if source != "record" and stamp is not None:
            if stamp != self._last_stamp or type(stamp) is not type(self._last_stamp):
                self._last_time = fields.instant(stamp, self.settings, what)
                self._last_stamp = stamp
            return self._last_time
        if source == "tag":
            raise BadMessage(f"{what} is missing" + "; `time_from: record` takes Kafka's" * (message.time is not None))
        if message.time is None:
            lacking = "the Kafka record has no" if source == "record" else "neither the message nor its record has a"
            raise BadMessage(f"`time_from: {source}` is set, and {lacking} timestamp")
        return fields.instant(message.time, _ANY_UNIT, "the record's timestamp")

    def sent_by(self, source: str, message: Message, sample: Sample) -> Sample:
        """The sample, unless another source sends its tag too: for the same step, or in turns with this one.

        A source may take over from another, as a standby does, and two may send the same values.
        """
        line, time, tag, value = sample
        senders = self.memory[message.partition].senders
        name = f"{line}\n{tag}"
        said = value if type(value) is float and math.isfinite(value) else repr(value)[:40]
        last = senders.get(name)
        if last is None or last.source != source:
            source = storable(source)
        if last is None:
            if len(senders) >= _MOST_SENDERS:
                senders.clear()
            senders[name] = Sender(source, time, said)
            return sample
        if last.source != source:
            if last.value == said:
                return sample
            period = self.tags.period_ms
            place = self.tags.place(tag or "")
            is_active = time - last.time < default_max_silence(period) or bool(place and place.on_change)
            returns = is_active and last.contested and source in last.rivals
            refused = returns or nearest_step(time, period) <= nearest_step(last.time, period)
            rival = source if refused else last.source
            last.rivals = [*(other for other in last.rivals[-_MOST_RIVALS:] if other != rival), rival]
            if refused:
                last.contested = False
                sources = f"{shown(last.source)} and {shown(source)}"
                raise SharedTag(f"{shown(tag)} comes from both {sources}; {self.how_to_tell_apart}")
        last.source = source
        last.time = time
        last.value = said
        last.contested = bool(last.rivals)
        return sample
