"""The plant's sensors on a server, and what their values mean."""

import re
from typing import Any, NamedTuple

from asyncua import Client, ua

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, Layout
from stagewatch.charts.core.states import state_code
from stagewatch.pipeline.jobs.bridge.opcua.browser import NodeBrowser, NoSuchNode
from stagewatch.pipeline.jobs.bridge.opcua.sampler import TagReading
from stagewatch.pipeline.jobs.bridge.opcua.session import instant_of, read_attribute
from stagewatch.pipeline.plant_file.convert import nearest
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.archives.settings import MAX_NAME
from stagewatch.transforms.messages.fields import Enumerated
from stagewatch.transforms.messages.formats.quality import good_ua_status
from stagewatch.transforms.messages.values import meanings

_ELEMENT = re.compile(r"(.+)\[(\d{1,9})\]", re.DOTALL)


class ServerTag(NamedTuple):
    """`column` is the sensor's in the layout. `element` picks from an array, and `words` has a state's names."""

    line: str
    column: int
    label: str
    node: ua.NodeId
    element: int | None = None
    words: dict[int, str] | None = None
    accept_uncertain: bool = False

    def reading(self, sent: ua.DataValue) -> TagReading:
        time = instant_of(sent.SourceTimestamp) or instant_of(sent.ServerTimestamp)
        code = sent.StatusCode.value if sent.StatusCode else 0
        status = "" if good_ua_status(code, False) else ua.StatusCode(code & 0xFFFF0000).name
        if not good_ua_status(code, self.accept_uncertain):
            return TagReading(time, None, status)
        value = self._plain(sent.Value.Value if sent.Value else None)
        return TagReading(time, value, "BadTypeMismatch" if value is None else status)

    def _plain(self, value: Any) -> float | str | None:
        if self.element is not None:
            value = value[self.element] if isinstance(value, list) and self.element < len(value) else None
        if isinstance(value, ua.LocalizedText):
            value = value.Text
        if isinstance(value, int):
            return (self.words or {}).get(value, int(value))
        if isinstance(value, str):
            return value[:MAX_NAME]
        return value if isinstance(value, float) else None


def check_tags(layout: Layout, settings: OpcUaSettings) -> None:
    names = [column.name for column in layout.columns]
    for name in settings.tags.keys() - set(names):
        raise InputError(f"opcua.tags: {name!r} is no sensor; {nearest(name, names)}")


async def find_tags(client: Client, layout: Layout, settings: OpcUaSettings) -> tuple[list[ServerTag], list[str]]:
    """The tags that the server has, and a sentence for each that it lacks."""
    browser, found, missing = NodeBrowser(client), [], []
    for line in dict.fromkeys(settings.lines or [DEFAULT_LINE]):
        try:
            folder = await browser.find(settings.folder.replace("{line}", line))
        except NoSuchNode as error:
            missing.append(f"the folder {settings.folder.replace('{line}', line)!r}: {error}")
            continue
        for column, sensor in enumerate(layout.columns):
            if sensor.formula:
                continue
            label = f"{sensor.name} of {line}" if settings.lines else sensor.name
            try:
                place = await _place(
                    browser, settings.tags.get(sensor.name, sensor.name).replace("{line}", line), folder
                )
                found.append(ServerTag(line, column, label, *place, accept_uncertain=settings.accept_uncertain))
            except NoSuchNode as error:
                missing.append(f"{label}: {error}")
    types = await read_attribute(client, [tag.node for tag in found], ua.AttributeIds.DataType)
    tags, meaning = [], meanings(layout)
    for tag, data_type in zip(found, types, strict=True):
        if not (data_type.Value and isinstance(data_type.Value.Value, ua.NodeId)):
            missing.append(f"{tag.label}: it is no variable that can be read ({data_type.StatusCode.name})")
        elif meaning[tag.column].is_state:
            words = await browser.words(tag.node, data_type.Value.Value)
            # A state goes by its name only where the plant file lists that, as in every format of messages.
            read = meaning[tag.column].reading
            listed = {
                number: word for number, word in words.items() if read(Enumerated(word, number)) == state_code(word)
            }
            tags.append(tag._replace(words=listed))
        else:
            tags.append(tag)
    return tags, missing


async def _place(browser: NodeBrowser, text: str, folder: ua.NodeId) -> tuple[ua.NodeId, int | None]:
    """`Zones[1]` is a node of that name, or else an element of the array `Zones`."""
    try:
        return await browser.find(text, folder), None
    except NoSuchNode:
        if found := _ELEMENT.fullmatch(text):
            return await browser.find(found[1], folder), int(found[2])
        raise


def describe_missing(missing: list[str], url: str) -> str:
    more = f" (and {len(missing) - 1:,} more)" * (len(missing) > 1)
    return f"opcua: {url} lacks {missing[0]}{more}"
