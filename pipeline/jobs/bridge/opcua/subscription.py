"""A subscription to the plant's tags, whose messages also say that the server is working, and what its time is."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from asyncua import Client, ua

from stagewatch.pipeline.jobs.bridge.opcua.session import NODES_PER_REQUEST, TIMEOUT, instant_of
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag

_LONGEST_PAUSE = 5000  # milliseconds by which a message may be overdue, before the server's word counts as broken


class Notification(NamedTuple):
    """`changes` are by tag. `is_whole` is false where more of the same moment are to come."""

    time: int
    changes: list[tuple[int, ua.DataValue]]
    is_whole: bool


class TagSubscription:
    """It raises `ConnectionError` wherever a change may have been missed, so that a new session fills the gap."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._results: asyncio.Queue[ua.PublishResult] = asyncio.Queue()
        self._number = 1
        self._time: int | None = None
        self._patience = _LONGEST_PAUSE

    async def start(self, tags: Sequence[ServerTag], sample_every: int) -> list[str]:
        """Returns a sentence for each tag that the server will not send."""
        interval = min(max(sample_every, 100), 1000)
        wanted = ua.CreateSubscriptionParameters(interval, 1000 * TIMEOUT // interval, 1, 0, True)
        made = await self._client.uaclient.create_subscription(wanted, self._results.put_nowait)
        self._patience += int(made.RevisedPublishingInterval * made.RevisedMaxKeepAliveCount)
        queue, refused = self._patience // sample_every + 10, []
        for first in range(0, len(tags), NODES_PER_REQUEST):
            part = tags[first : first + NODES_PER_REQUEST]
            items = [
                ua.MonitoredItemCreateRequest(
                    ua.ReadValueId(tag.node, ua.AttributeIds.Value),
                    ua.MonitoringMode.Reporting,
                    ua.MonitoringParameters(index + 1, sample_every, QueueSize=queue, DiscardOldest=True),
                )
                for index, tag in enumerate(part, first)
            ]
            request = ua.CreateMonitoredItemsParameters(made.SubscriptionId, ua.TimestampsToReturn.Both, items)
            results = await self._client.uaclient.create_monitored_items(request)
            refused += [
                f"{tag.label}: it cannot be followed ({result.StatusCode.name})"
                for tag, result in zip(part, results, strict=True)
                if not result.StatusCode.is_good()
            ]
        return refused

    async def next(self) -> Notification:
        async with asyncio.timeout(_LONGEST_PAUSE / 1000 + self._patience / 1000):
            result = await self._results.get()
        message, changes = result.NotificationMessage, []
        for data in message.NotificationData or ():
            if isinstance(data, ua.StatusChangeNotification):
                raise ConnectionError(f"the subscription has ended ({data.Status.name})")
            changes += [(item.ClientHandle - 1, item.Value) for item in data.MonitoredItems or ()]
        # A keep-alive has the number of the next message with data. After 2^32 - 1 comes 1.
        if message.SequenceNumber > self._number:
            raise ConnectionError("one of its messages is missing")
        if message.NotificationData:
            self._number = message.SequenceNumber % 0xFFFFFFFF + 1
        time = instant_of(message.PublishTime)
        if self._time is not None and abs(time - self._time) > self._patience:
            raise ConnectionError("it has paused, or its clock has leapt")
        self._time = time
        return Notification(time, changes, not result.MoreNotifications)
