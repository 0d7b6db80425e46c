"""Which Sparkplug nodes to ask for their birth messages, as a host application does in Sparkplug 3.0.

A node sends only what has changed, and by alias. So after any message that was missed, only a birth tells its state.
"""

import logging
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.messages.fields import BadMessage
from stagewatch.transforms.messages.formats import sparkplug_wire as wire
from stagewatch.transforms.messages.formats.sparkplug_topics import address_of
from stagewatch.transforms.messages.memory import MAX_SOURCES

log = logging.getLogger(__name__)
_WHOLE_NODES = re.compile(r"#|spBv1\.0/(?:#|[^/]+/(?:\+/)?#|(?P<group>[^/]+)/\+/(?P<node>[^/]+)/#)")
_SEQUENCE = 256  # a node numbers its messages from 0 to 255, round and round
_REORDER_TIME = 2.0  # seconds for which a missing message may yet come
_ASK_EVERY = 30.0  # seconds; every other host gets the births too
_BOOLEAN = 11


@dataclass
class _Node:
    """`born` has the devices whose birth has come, and "" for the node's own. `missing` says since when."""

    born: set[str] = field(default_factory=set)
    lacks_birth: bool = True
    last: int | None = None
    missing: dict[int, float] = field(default_factory=dict)
    asked: float = -math.inf


class Rebirths:
    """For one connection. `nodes`, each as GROUP/NODE, are asked at once, since a quiet one would not show itself."""

    def __init__(self, nodes: Iterable[str], clock: Callable[[], float] = time.monotonic) -> None:
        self.nodes = {name: _Node() for name in nodes}
        self._in_doubt = set(self.nodes)
        self._clock = clock

    def see(self, topic: bytes, data: bytes) -> None:
        try:
            address = address_of(topic) if topic.startswith(b"spBv1.0/") else None
            if not address or address.kind in (None, "NDEATH"):  # a will has no number
                return
            payload = wire.parse_payload(data)
        except BadMessage:  # the monitor rejects it, and says why
            return
        if address.node not in self.nodes and len(self.nodes) >= MAX_SOURCES:
            return
        node = self.nodes.setdefault(address.node, _Node())
        if address.kind == "NBIRTH":
            node = self.nodes[address.node] = _Node(lacks_birth=False, asked=node.asked)
        if address.is_birth:
            node.born.add(address.device)
        node.lacks_birth |= address.kind != "DDEATH" and not node.born >= {"", address.device}
        if payload.HasField("seq"):
            self._count(node, payload.seq % _SEQUENCE)
        if node.lacks_birth or node.missing:
            self._in_doubt.add(address.node)

    def _count(self, node: _Node, number: int) -> None:
        if node.missing.pop(number, None) is not None or number == node.last:
            return
        if node.last is not None:
            for ahead in range(1, (number - node.last) % _SEQUENCE):
                node.missing.setdefault((node.last + ahead) % _SEQUENCE, self._clock())
        node.last = number

    def requests(self) -> Iterator[tuple[str, bytes]]:
        """The topic and the payload of each request that is due now."""
        now = self._clock()
        for name in sorted(self._in_doubt):
            node = self.nodes[name]
            if node.missing and now - min(node.missing.values()) >= _REORDER_TIME:
                node.born, node.missing, node.lacks_birth = set(), {}, True
            if node.lacks_birth and now - node.asked >= _ASK_EVERY:
                node.asked, node.lacks_birth = now, False  # until it sends data again
                log.info("asking the Sparkplug node %s for a rebirth", name)
                yield f"spBv1.0/{name.replace('/', '/NCMD/')}", _request()
            if not (node.lacks_birth or node.missing):
                self._in_doubt.remove(name)


def _request() -> bytes:
    now = wall_clock()
    payload = wire.payload_type()(timestamp=now)
    payload.metrics.add(name=b"Node Control/Rebirth", timestamp=now, datatype=_BOOLEAN, boolean_value=True)
    return payload.SerializeToString()


def named_nodes(filters: Iterable[str]) -> set[str]:
    """The nodes that these filters name in full. One that takes only some of a node's messages is refused."""
    nodes = set()
    for text in filters:
        if not (found := _WHOLE_NODES.fullmatch(text)):
            raise InputError(
                f"mqtt.subscribe: Sparkplug needs all of a node's messages, which {text!r} does not take; "
                "write spBv1.0/GROUP/+/NODE/#, or spBv1.0/GROUP/# for a whole group"
            )
        if found["node"] and "+" not in (found["group"], found["node"]):
            nodes.add(f"{found['group']}/{found['node']}")
    return nodes
