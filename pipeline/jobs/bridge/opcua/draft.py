"""The job behind `init opc.tcp://…`: a first plant file from the variables in a folder of the server."""

import asyncio
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from asyncua import Client, ua
from msgspec.structs import replace

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import DEFAULT_LINE, FitSettings, Sensor
from stagewatch.charts.core.times import Duration
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.bridge.opcua.browser import NodeBrowser, NoSuchNode
from stagewatch.pipeline.jobs.bridge.opcua.history import ServerHistory
from stagewatch.pipeline.jobs.bridge.opcua.session import OpcUaAccess, read_attribute, server_time
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag
from stagewatch.pipeline.jobs.bridge.source import Disconnected
from stagewatch.pipeline.plant_file import suggestions
from stagewatch.pipeline.plant_file.assignments import assigned
from stagewatch.pipeline.plant_file.draft import sensor_entry, yaml_scalar
from stagewatch.pipeline.plant_file.load import LONGEST_PERIOD, MAX_SENSORS
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.archives.found import Found
from stagewatch.transforms.archives.rows import keys_of
from stagewatch.transforms.archives.settings import MAX_NAME
from stagewatch.transforms.messages.fields import number

_MOST_NODES = 10 * MAX_SENSORS
_READINGS = 1000  # of each tag's history, for its pace and its kind
_MOST_READINGS = 500_000
_USUAL_PERIOD = 1000
_TEMPLATE = """\
# A draft from an OPC UA server. `stagewatch read plant.yaml --from 7d --out history` fetches a history to fit on.
plant: {plant}
period: {period}
false_alarm_every: {budget}  # the mean time to a false alarm that you accept, per line
accept_after: {accept_after}  # a change that has lasted this long, and no longer grows, becomes the new normal

# Split this stage into the plant's own, in the order of flow. They may all keep this topic.
stages:
  - name: process
    topic: {plant}.readings
    sensors:
{sensors}

# Move set points, feed rates and the weather here: they explain the sensors, and are never alarmed on.
# inputs: [NAME]

{opcua}"""


class _Variable(NamedTuple):
    """`usual` is the range of normal running. Readings beyond it are just what a monitor must see."""

    node: ua.NodeId
    sensor: Sensor
    usual: tuple[float, float] | None = None


def draft_from_server(url: str, assignments: Sequence[str]) -> tuple[str, list[str]]:
    """The draft, and sentences on what was read. Each assignment is `KEY=VALUE`, for a key of the `opcua` section."""
    section, settings = assigned([f"url={url}", *assignments], OpcUaSettings, "opcua", lists=["lines"])
    try:
        variables, left_out, found = asyncio.run(_survey(OpcUaAccess(settings, Path())))
    except Disconnected as error:
        raise InputError(str(error)) from None
    except InputError as error:
        raise InputError(f"{error}. `init` takes the keys of the `opcua` section as --set KEY=VALUE") from None
    intervals = [tag.interval for tag in found if tag.interval]
    period = min(int(np.quantile(intervals, 0.25, method="lower")), LONGEST_PERIOD) if intervals else _USUAL_PERIOD
    entries = [_entry(variable, tag, period) for variable, tag in zip(variables, found, strict=True)]
    entries += [f"# - {yaml_scalar(name[:MAX_NAME])}  (left out: {why})" for name, why in left_out.items()]
    name = settings.folder.replace("{line}", "").rpartition("=")[2]
    text = _TEMPLATE.format(
        plant=re.sub(r"[^a-z0-9]+", "-", name.lower())[:60].strip("-") or "plant",
        period=Duration(period),
        budget=Duration(max(FitSettings().false_alarm_every_ms, 200 * period)),
        accept_after=suggestions.accept_after(period),
        sensors="\n".join(f"      {entry}" for entry in entries),
        opcua=yaml.safe_dump({"opcua": section}, sort_keys=False, allow_unicode=True),
    )
    notes = [
        f"Found {counted(len(variables), 'sensor')}, of which {sum(bool(t.numbers) for t in found):,} have a history."
    ]
    if left_out:
        notes.append(f"Left out {counted(len(left_out), 'variable')}; the draft says why.")
    if not intervals:
        notes.append("The server has no history to tell the period from, so that is a guess.")
    return text, notes


def _entry(variable: _Variable, history: Found, period: int) -> str:
    sensor = variable.sensor
    if history.numbers and sensor.kind == "reading":
        suggested = suggestions.as_sensor(history, period)
        sensor = replace(sensor, kind=suggested.kind, missing_values=suggested.missing_values)
    return f"- {sensor_entry(sensor)}" + ("  # normally {:g} to {:g}".format(*variable.usual) if variable.usual else "")


async def _survey(access: OpcUaAccess) -> tuple[list[_Variable], dict[str, str], list[Found]]:
    """The sensors, why each other variable is none, and each sensor's newest history. Of lines, the first is read."""
    settings, url = access.settings, access.address.url
    folder = settings.folder.replace("{line}", next(iter(settings.lines), ""))
    async with access.session() as client:
        browser = NodeBrowser(client)
        try:
            nodes, left_out = await _variables(browser, await browser.find(folder))
        except NoSuchNode as error:
            raise InputError(f"opcua.folder: {url} lacks the folder {folder!r}: {error}") from None
        variables = []
        for (name, node), described in zip(nodes.items(), await _attributes(client, [*nodes.values()]), strict=True):
            if why := _why_no_sensor(name, *described[:2]):
                left_out[name] = why
            else:
                variables.append(await _describe(browser, name, node, *described))
        if not variables:
            raise InputError(f"{url} has no variable with a number in the folder {folder or 'Objects'!r}")
        tags = [ServerTag(DEFAULT_LINE, 0, each.sensor.name, each.node) for each in variables]
        return variables, left_out, await _histories(ServerHistory(client, tags), tags, await server_time(client))


async def _variables(browser: NodeBrowser, folder: ua.NodeId) -> tuple[dict[str, ua.NodeId], dict[str, str]]:
    """By their shortest paths. The server's own nodes are passed over: the standard's, and those such as `_System`."""
    variables: dict[str, ua.NodeId] = {}
    left_out, seen, queue = {}, {folder}, [("", folder)]
    for prefix, parent in queue:
        for name, (child, *namesakes) in (await browser.children(parent)).items():
            node, is_property = child.NodeId, child.ReferenceTypeId == ua.NodeId(ua.ObjectIds.HasProperty)
            if is_property or node in seen or node.NamespaceIndex == 0 or name.startswith("_"):
                continue
            if namesakes:
                left_out[prefix + name] = "several nodes have this name, so give its NodeId in `tags`"
                continue
            seen.add(node)
            queue.append((f"{prefix}{name}/", node))
            if child.NodeClass == ua.NodeClass.Variable:
                variables[prefix + name] = node
        if len(variables) > MAX_SENSORS or len(seen) > _MOST_NODES:
            example = "".join(f", as in folder={path[:-1]}" for path, _ in queue[1:2])
            raise InputError(
                f"a plant may have {MAX_SENSORS:,} sensors, and this folder is larger; name a part{example}"
            )
    return variables, left_out


async def _attributes(client: Client, nodes: list[ua.NodeId]) -> list[tuple[Any, Any, Any]]:
    """Each node's value, data type and description."""
    wanted = ua.AttributeIds.Value, ua.AttributeIds.DataType, ua.AttributeIds.Description
    columns = [[each.Value and each.Value.Value for each in await read_attribute(client, nodes, id)] for id in wanted]
    return list(zip(*columns, strict=True))


def _why_no_sensor(name: str, value: Any, data_type: Any) -> str:
    """A sensor that has failed has no value, so then its type decides."""
    if len(name) > MAX_NAME or not name.strip() or name.startswith("/"):
        return "its path cannot be a name, so give it one in `tags`"
    if isinstance(value, list):
        return f"it is an array, whose first element is {yaml_scalar(name + '[0]')}"
    numeric = [*range(ua.ObjectIds.Boolean, ua.ObjectIds.String), ua.ObjectIds.Number]
    if isinstance(value, int | float) or (value is None and data_type in map(ua.NodeId, numeric)):
        return ""
    return "it holds text" if isinstance(value, str) else "it holds no number"


async def _describe(
    browser: NodeBrowser, name: str, node: ua.NodeId, value: Any, data_type: Any, description: Any
) -> _Variable:
    words = await browser.words(node, data_type) if isinstance(value, int) and data_type else {}
    unit = getattr(await browser.property(node, "EngineeringUnits"), "DisplayName", None)
    said = getattr(description, "Text", None) or ""
    sensor = Sensor(
        name,
        unit=(getattr(unit, "Text", None) or "")[:MAX_NAME],
        description="" if said == name.rpartition("/")[2] else said[:1000],
        kind="state" if words or data_type == ua.NodeId(ua.ObjectIds.Boolean) else "reading",
        range=_bounds(await browser.property(node, "InstrumentRange")),
        states=tuple(dict.fromkeys(word for word in words.values() if len(word) <= MAX_NAME)),
    )
    return _Variable(node, sensor, _bounds(await browser.property(node, "EURange")))


def _bounds(given: Any) -> tuple[float, float] | None:
    return (given.Low, given.High) if isinstance(given, ua.Range) and 0 < given.High - given.Low < math.inf else None


async def _histories(history: ServerHistory, tags: list[ServerTag], now: int) -> list[Found]:
    found = []
    for index, tag in enumerate(tags):
        readings = await history.latest(index, now, min(_READINGS, _MOST_READINGS // len(tags)))
        times = np.array([reading.time for reading in readings], np.int64)
        found.append(Found(tag.label))
        values = np.array([number(reading.value) for reading in readings], np.float64)
        found[-1].add(keys_of(np.zeros_like(times), times), values, _READINGS)
    return found
