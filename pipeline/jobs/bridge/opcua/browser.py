"""Finds nodes by the names that a server shows, since its namespaces' numbers may change with each restart."""

import re
import struct
from contextlib import suppress
from typing import Any

from asyncua import Client, ua

from stagewatch.pipeline.plant_file.convert import nearest

_NODE_ID = re.compile(r"(?:(?:ns=\d+|nsu=[^;]+);)?[isgb]=.+", re.DOTALL)
_OBJECTS = ua.NodeId(ua.ObjectIds.ObjectsFolder)


class NoSuchNode(Exception):
    """The text says what the server has instead."""


class NodeBrowser:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._children: dict[ua.NodeId, dict[str, list[ua.ReferenceDescription]]] = {}
        self._namespaces: list[str] = []

    async def children(self, node: ua.NodeId) -> dict[str, list[ua.ReferenceDescription]]:
        """The objects and variables in a node, by name. Two namespaces may each have one of the same name."""
        if node not in self._children:
            found = await self._client.get_node(node).get_references(
                ua.ObjectIds.HierarchicalReferences,
                ua.BrowseDirection.Forward,
                ua.NodeClass.Object | ua.NodeClass.Variable,
            )
            named = self._children[node] = {}
            for child in {each.NodeId: each for each in found or ()}.values():
                named.setdefault(child.BrowseName.Name or "", []).append(child)
        return self._children[node]

    async def find(self, text: str, start: ua.NodeId = _OBJECTS) -> ua.NodeId:
        """`text` is a NodeId, or a path of names with `/` between them. A name may hold `/` itself."""
        if _NODE_ID.fullmatch(text):
            return await self._by_id(text)
        if text.startswith("/"):
            return await self.find(text[1:])
        if not text:
            return start
        children = await self.children(start)
        for end in (len(text), *(place for place in reversed(range(len(text))) if text[place] == "/")):
            if found := children.get(text[:end]):
                if len(found) > 1:
                    raise NoSuchNode(f"{len(found)} nodes are called {text[:end]!r}; give a NodeId")
                return await self.find(text[end + 1 :], found[0].NodeId)
        name = text.partition("/")[0]
        raise NoSuchNode(f"there is no {name!r}" + f"; {nearest(name, children)}" * bool(children))

    async def _by_id(self, text: str) -> ua.NodeId:
        try:
            node = ua.NodeId.from_string(text)
            node.to_binary()
        except (ua.UaError, struct.error):
            raise NoSuchNode(f"{text!r} is no NodeId") from None
        if not isinstance(node, ua.ExpandedNodeId):
            return node
        self._namespaces = self._namespaces or await self._client.get_namespace_array()
        if node.NamespaceUri not in self._namespaces:
            raise NoSuchNode(f"there is no namespace {node.NamespaceUri!r}; {nearest(text, self._namespaces)}")
        return ua.NodeId(node.Identifier, self._namespaces.index(node.NamespaceUri))

    async def property(self, node: ua.NodeId, name: str) -> Any:
        """Such as a variable's `EngineeringUnits`. None if it has none, or we may not read it."""
        for child in (await self.children(node)).get(name, ()):
            with suppress(ua.UaStatusCodeError):
                return await self._client.get_node(child.NodeId).read_value()
        return None

    async def words(self, node: ua.NodeId, data_type: ua.NodeId) -> dict[int, str]:
        """An enumeration's names, which the variable gives itself or through its type."""
        for owner in (node, data_type):
            if texts := await self.property(owner, "EnumStrings"):
                return {number: text.Text for number, text in enumerate(texts) if text.Text}
            if values := await self.property(owner, "EnumValues"):
                return {value.Value: value.DisplayName.Text for value in values if value.DisplayName.Text}
        return {}
