"""Sparkplug B, bridged from MQTT with its topic as the Kafka key: births, aliases, data and deaths."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from stagewatch.charts.core.layout import default_max_silence
from stagewatch.charts.core.times import nearest_step
from stagewatch.transforms.messages import fields
from stagewatch.transforms.messages.envelopes.message import Message
from stagewatch.transforms.messages.fields import UNSENT, BadMessage, Sample
from stagewatch.transforms.messages.formats import sparkplug_wire as wire
from stagewatch.transforms.messages.formats.reader import Reader
from stagewatch.transforms.messages.formats.sparkplug_topics import Address, address_of
from stagewatch.transforms.messages.memory import Device, EdgeNode, Memory, entry, remember
from stagewatch.transforms.messages.tags import MAX_TAG_LENGTH

_ANY_NODE = Address()


class _Leaf(NamedTuple):
    """A metric, or a member of a template. It inherits a missing stamp, a bad quality and being historical."""

    path: tuple[str, ...]
    metric: Any
    stamp: int
    usable: bool
    historical: bool


class Sparkplug(Reader):
    how_to_tell_apart = "name the tag in `tags` as DEVICE/METRIC or NODE/DEVICE/METRIC, or set `line_field`"

    def read(self, message: Message) -> Iterable[Sample]:
        if (address := address_of(message.key())) is None:
            return ()
        payload = wire.parse_payload(message.data())
        memory = self.memory[message.partition]
        if address.kind in ("NDEATH", "DDEATH"):
            return list(self._death(memory, address, message, payload))
        if not (payload.timestamp or payload.metrics):
            raise BadMessage("not a Sparkplug B payload: it has neither a timestamp nor metrics")
        device = _device(memory, address, payload) if address.kind else _device_without_topic(memory, address, payload)
        return self._metrics(memory, device, address if address.kind else _ANY_NODE, message, payload)

    def _metrics(
        self, memory: Memory, device: Device, address: Address, message: Message, payload: Any
    ) -> list[Sample]:
        prefixes = address.prefixes()
        found: list[tuple[_Leaf, str, Any]] = []
        names = []
        for metric in payload.metrics:
            for leaf in self._leaves(device, address, _Leaf((), metric, 0, True, False)):
                found += [(leaf, tag, value) for tag, value in self._values(device, leaf, prefixes)]
                names.append(leaf.path[0])
        if not found:
            return [fields.unwatched(name) for name in names if not is_control(name)]
        device.line = self.line(message, {name: part for name, part in address._asdict().items() if part})
        samples = [
            self._sample(memory, device, leaf, (device.line, self._time(message, address, payload, leaf), tag, value))
            for leaf, tag, value in found
        ]
        live = [sample for sample, (leaf, _, _) in zip(samples, found, strict=True) if not leaf.historical]
        self._note_latest(memory, device, live)
        return [self.sent_by(address.source, message, sample) for sample in samples] if address.kind else samples

    def _leaves(self, device: Device, address: Address, parent: _Leaf) -> Iterator[_Leaf]:
        """The metric that `parent` holds, and then the members of a template's instance."""
        metric = parent.metric
        if len(parent.path) >= fields.MAX_NESTING:
            raise BadMessage(f"templates are nested more than {fields.MAX_NESTING} deep")
        if metric.template_value.is_definition or not (name := self._name(device, address, parent.path, metric)):
            return
        leaf = _Leaf(
            path=(*parent.path, name),
            metric=metric,
            stamp=metric.timestamp or parent.stamp,
            usable=parent.usable and wire.is_usable(metric),
            historical=parent.historical or metric.is_historical,
        )
        yield leaf
        for member in metric.template_value.metrics:
            yield from self._leaves(device, address, leaf._replace(metric=member))

    def _name(self, device: Device, address: Address, template: tuple[str, ...], metric: Any) -> str:
        """Learns or looks up the metric's alias. Empty for an alias that the birth does not explain."""
        name = wire.text(metric.name[:MAX_TAG_LENGTH])
        if not metric.HasField("alias"):
            if not name:
                raise BadMessage("a metric has neither a name nor an alias")
            return name
        aliases = entry(device.member_aliases, "/".join(template), {}) if template else device.aliases
        if name:
            remember(aliases, metric.alias, name)
        elif not device.born:
            raise BadMessage(
                f"alias {metric.alias} is unknown, as no birth of {address.source or 'the sender'} has been read on "
                "this partition; ask the edge node for a rebirth, and send all its messages to one partition"
            )
        elif metric.alias not in aliases and not device.lacks_aliases:
            device.lacks_aliases = True
            self.left_out.append(
                f"alias {metric.alias} is not known from the last birth of {address.source or 'the sender'}, so its "
                "values are not read; ask the edge node for a rebirth"
            )
        return aliases.get(metric.alias, "")

    def _values(self, device: Device, leaf: _Leaf, prefixes: tuple[str, ...]) -> list[tuple[str, Any]]:
        """The watched tags in a leaf. A template or an array that is not usable makes all its members missing."""
        metric, name = leaf.metric, "/".join(leaf.path)
        is_template = metric.HasField("template_value")
        datatype = wire.TEMPLATE if is_template else metric.datatype or device.declared.get(name, 0)
        if wire.depends_on_type(datatype):
            remember(device.declared, name, datatype)
        spellings = dict.fromkeys((name, ".".join(leaf.path)))
        if wire.is_container(datatype):
            if is_template and leaf.usable:
                return []
            value = wire.metric_value(metric, datatype) if leaf.usable else None
            found = [pair for spelling in spellings for pair in self.tags.select(spelling, value, prefixes)]
            device.datatypes |= {tag: device.datatypes.get(tag, 0) for tag, _ in found}
            return found
        for spelling in spellings:
            for tag, _ in self.tags.select(spelling, 0, prefixes):
                datatype = device.datatypes[tag] = datatype or device.datatypes.get(tag, 0)
                return [(tag, wire.metric_value(metric, datatype) if leaf.usable else None)]
        return []

    def _time(self, message: Message, address: Address, payload: Any, leaf: _Leaf) -> int:
        own, sent = leaf.stamp or None, payload.timestamp or None
        if leaf.historical and own:
            return fields.instant(own, self.settings, "the timestamp")
        # A birth gives the values that hold now, however long ago each changed.
        return self.time(message, "the timestamp", None if address.is_birth and sent else own, sent)

    def _sample(self, memory: Memory, device: Device, leaf: _Leaf, sample: Sample) -> Sample:
        _, time, tag, value = sample
        if leaf.historical:
            if value is None and time < memory.latest.get(self._line_of(device, tag), time):
                return device.line, time, tag, UNSENT  # a bad quality that is past must not end a hold
        elif device.died is not None and device.died - self.tags.period_ms <= time <= device.died:
            time = device.died + 1  # a quick rebirth must come after the death, which was put at the next step
        return device.line, time, tag, value

    def _note_latest(self, memory: Memory, device: Device, samples: list[Sample]) -> None:
        newest: dict[str, int] = {}
        for _, time, tag, _ in samples:
            line = self._line_of(device, tag)
            newest[line] = max(time, newest.get(line, time))
        for line, time in newest.items():
            # A far-off stamp must not date all later deaths. A death that is dated too early still ends a hold.
            if not 0 < memory.latest.get(line, time) - time <= default_max_silence(self.tags.period_ms):
                memory.latest[line] = time

    def _line_of(self, device: Device, tag: str | None) -> str:
        place = self.tags.place(tag or "")
        return (place and place.line) or device.line

    def _death(self, memory: Memory, address: Address, message: Message, payload: Any) -> Iterator[Sample]:
        """Every tag of the dead turns bad. A will is stamped at connection, so it counts from the next step."""
        node = memory.nodes.get(address.node)
        if node is None:
            return
        if address.kind == "DDEATH":
            dead = [node.devices[address.device]] if address.device in node.devices else []
        elif node.session is None or _session_number(payload) in (None, node.session):
            dead = list(node.devices.values())
        else:
            return  # the will of an earlier connection, delivered after the new birth
        try:
            stamp = self.time(message, "the timestamp", None, payload.timestamp or None)
        except BadMessage:
            stamp = 0
        period = self.tags.period_ms
        for device in dead:
            lines = {self._line_of(device, tag) for tag in device.datatypes}
            if times := [memory.latest[line] for line in lines & memory.latest.keys()]:
                device.died = max(stamp, (nearest_step(max(times), period) + 1) * period - period // 2)
                yield from ((device.line, device.died, tag, None) for tag in device.datatypes)


def _device(memory: Memory, address: Address, payload: Any) -> Device:
    node = entry(memory.nodes, address.node, EdgeNode())
    device = entry(node.devices, address.device, Device())
    if address.kind == "NBIRTH":
        node.session = _session_number(payload)
        for other in node.devices.values() if device.born else ():  # each is born anew, and may change its aliases
            other.born = False
    if address.is_birth:
        device = node.devices[address.device] = Device(born=True, line=device.line, died=device.died)
    return device


def _device_without_topic(memory: Memory, address: Address, payload: Any) -> Device:
    """Such a key may name an edge node, or be new with each message. Until one comes again, the last birth counts."""
    has_key = bool(address.edge_node)
    if any(metric.name and metric.HasField("alias") for metric in payload.metrics):
        device = _device(memory, address, payload)
        device.born = True
        memory.last_born = address.edge_node
        return device
    memory.keys_name_nodes |= has_key and address.node in memory.nodes
    return _device(memory, address if memory.keys_name_nodes else Address(edge_node=memory.last_born), payload)


def _session_number(payload: Any) -> int | None:
    return next((metric.long_value or metric.int_value for metric in payload.metrics if metric.name == b"bdSeq"), None)


def is_control(name: str) -> bool:
    return name == "bdSeq" or name.startswith(("Node Control/", "Device Control/"))
