"""What a message format provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from stagewatch.transforms.messages.fields import Sample
from stagewatch.transforms.messages.settings import Format
from stagewatch.transforms.messages.tags import TagMap


class Reader(ABC):
    """Reads one topic's messages. A format that remembers earlier messages keeps that in `memory`, by partition."""

    def __init__(self, settings: Format, tags: TagMap) -> None:
        self.settings = settings
        self.tags = tags
        self.memory: dict[int, Any] = {}

    @abstractmethod
    def read(self, key: bytes | None, payload: bytes, partition: int) -> Iterable[Sample]:
        """The samples in a message. Raises `BadMessage`, and then none of them counts."""

    def watches(self, tag: str) -> bool:
        return self.tags.place(tag) is not None

    def first_watched(self, *spellings: str) -> str | None:
        return next(filter(self.watches, spellings), None)
