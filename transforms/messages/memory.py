"""What a partition's earlier messages have told, and later ones depend on. It is stored in checkpoints."""

from typing import TypeVar

import msgspec

from stagewatch.transforms.messages.fields import BadMessage

MAX_SOURCES = 100_000  # of each kind of thing that a partition remembers
_LONGEST_NAME = 1024
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Device(msgspec.Struct, omit_defaults=True):
    """A Sparkplug device, or an edge node's own metrics.

    All that its birth declares is kept, so that a sensor which is added to the plant file needs no new birth.
    """

    born: bool = False
    aliases: dict[int, str] = {}
    member_aliases: dict[str, dict[int, str]] = {}  # by template, since the instances of one may repeat them
    declared: dict[str, int] = msgspec.field(default_factory=dict, name="containers")  # data types, by metric
    datatypes: dict[str, int] = {}  # by tag, for the watched tags that it has sent
    line: str = ""
    died: int | None = None
    lacks_aliases: bool = False  # an alias that its birth does not explain has been reported


class EdgeNode(msgspec.Struct, omit_defaults=True):
    session: int | None = None  # bdSeq, which pairs a death with its birth
    devices: dict[str, Device] = {}


class Sender(msgspec.Struct, array_like=True):
    """The source that last sent a tag. `rivals` have sent it too, and `contested` says that it has sent since."""

    source: str
    time: int
    value: float | str
    rivals: list[str] = []
    contested: bool = False


class Memory(msgspec.Struct, omit_defaults=True):
    nodes: dict[str, EdgeNode] = {}
    latest: dict[str, int] = {}  # by line, the time of the last live reading in Sparkplug or OPC UA
    keys_name_nodes: bool = False  # keys that are no Sparkplug topics have been seen to stay with their edge node
    last_born: str = ""  # the last such key that came with aliases
    writers: dict[str, str] = {}  # OPC UA's names, by publisher and id
    with_status: dict[str, list[str]] = {}  # the tags of each Telegraf metric that carries a status
    senders: dict[str, Sender] = {}  # by line and tag


def storable(name: str) -> str:
    """JSON can bring text of any length, and halves of characters that cannot be written again."""
    return name[:_LONGEST_NAME].encode(errors="replace").decode()


def remember(entries: dict[_Key, _Value], key: _Key, value: _Value) -> None:
    if len(entries) >= MAX_SOURCES and key not in entries:
        raise BadMessage(f"more than {MAX_SOURCES:,} sources on a partition, devices on a node or metrics on a device")
    entries[key] = value


def entry(entries: dict[_Key, _Value], key: _Key, new: _Value) -> _Value:
    """What is remembered under `key`, which is `new` the first time."""
    if key not in entries:
        remember(entries, key, new)
    return entries[key]
