"""Follows the plant's tags: first the gap since the last step, from the server's history, and then live."""

import asyncio
import logging
import time
from collections.abc import Coroutine, Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant, nearest_step
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.bridge.opcua.history import ServerHistory
from stagewatch.pipeline.jobs.bridge.opcua.messages import StepEncoder, check_formats
from stagewatch.pipeline.jobs.bridge.opcua.sampler import Sampler
from stagewatch.pipeline.jobs.bridge.opcua.session import (
    OpcUaAccess,
    cause_of,
    instant_of,
    read_attribute,
    server_time,
)
from stagewatch.pipeline.jobs.bridge.opcua.subscription import Notification, TagSubscription
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag, check_tags, describe_missing, find_tags
from stagewatch.pipeline.jobs.bridge.source import Disconnected, SourceStatus
from stagewatch.pipeline.jobs.bridge.spool import Spool
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_SLOWEST_SAMPLING = 5000  # milliseconds, by default
_SHORT_GAP = 60_000  # milliseconds; live readings wait in memory while a gap is filled, so a longer one goes first
_LOOK_AGAIN = 60  # seconds until missing tags are looked for again


class OpcUaServer:
    """The spool's note `reached` is the instant up to which steps have been taken."""

    def __init__(self, plant: Plant, settings: OpcUaSettings) -> None:
        check_formats(plant)
        check_tags(plant.layout, settings)
        self.plant, self.access, self.status = plant, OpcUaAccess(settings, plant.folder), SourceStatus()

    def follow(self, spool: Spool, stop: Stop) -> None:
        asyncio.run(_until_stopped(self._follow(spool), stop))

    async def _follow(self, spool: Spool) -> None:
        layout, url = self.plant.layout, self.access.address.url
        async with self.access.session() as client:
            tags, missing = await find_tags(client, layout, self.access.settings)
            if not tags:  # a server that has worked before may still be starting
                raise (Disconnected if spool.note("reached") else InputError)(describe_missing(missing, url))
            following = _Following(self, client, tags, spool)
            refused = await following.subscribe()
            self.status.problem = describe_missing(missing + refused, url) if missing or refused else None
            self.status.connected = True
            log.info("following %s on %s", counted(len(tags) - len(refused), "tag"), url)
            if self.status.problem:
                log.warning("%s", self.status.problem)
            try:
                while True:
                    await following.run(_LOOK_AGAIN)
                    if missing and len((await find_tags(client, layout, self.access.settings))[0]) > len(tags):
                        return
            except (OSError, ua.UaError, asyncio.CancelledError):
                following.finish()
                raise


class _Following:
    """One session. Steps close by the server's clock, so this machine's plays no part."""

    def __init__(self, server: OpcUaServer, client: Client, tags: Sequence[ServerTag], spool: Spool) -> None:
        self._client, self._tags, self._spool, self._counts = client, tags, spool, server.status.counts
        self._settings = settings = server.access.settings
        self._period = period = server.plant.layout.period_ms
        self._sample_every = max(1, settings.sample_every or min(period // 2, _SLOWEST_SAMPLING))
        self._wait = settings.wait + self._sample_every
        self._encoder, self._history = StepEncoder(server.plant, tags), ServerHistory(client, tags)
        self._subscription = TagSubscription(client)
        self._sampler = Sampler(period, 0)
        self._gap_start: int | None = None  # the first step that is still to be taken from the history
        self._latest: dict[int, int] = {}
        self._heard = 0

    async def subscribe(self) -> list[str]:
        now, reached = await server_time(self._client), self._spool.note("reached")
        if reached is not None and reached > now + _SHORT_GAP + self._period:
            log.warning("the server's clock has gone back from %s; going on from now", format_instant(reached))
            reached = None
        if reached is not None:
            self._gap_start = self._step(reached + self._period - 1)
            while (end := self._step(now - self._wait)) - self._gap_start > _SHORT_GAP // self._period:
                await self._fill(end)
                now = await server_time(self._client)
        refused = await self._subscription.start(self._tags, self._sample_every)
        self._sampler.next_step = max(self._step(await server_time(self._client)), self._gap_start or 0)
        return refused

    async def run(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            notification = await self._subscription.next()
            if notification.changes and not self._latest:  # the first values say nothing of earlier steps
                self._sampler.next_step = max(self._sampler.next_step, self._step(notification.time))
            self._take(notification)
            if notification.is_whole:
                self._heard = notification.time
            if (end := self._step(self._heard - self._wait)) > self._sampler.next_step:
                await self._fill(self._sampler.next_step)
                self._gap_start = None
                self._publish(end)

    def finish(self) -> None:
        """Take the steps that were over when the server was last heard, as nothing more will come for them."""
        if self._gap_start is None and (end := self._step(self._heard)) > self._sampler.next_step:
            self._publish(end)

    def _publish(self, end: int) -> None:
        self._spool.add(self._encoder.encode(self._sampler.every_step(end)), reached=self._sampler.start_of(end))

    def _take(self, notification: Notification) -> None:
        """A source time in a closed step, or ahead of the server's, gives way to the time that the server got it."""
        earliest, latest = self._sampler.start_of(self._sampler.next_step), notification.time + self._wait
        for index, sent in notification.changes:
            reading, is_first = self._tags[index].reading(sent), index not in self._latest
            stamp = reading.time
            if not (0 if is_first else earliest) <= stamp <= latest:
                received = instant_of(sent.ServerTimestamp)
                stamp = received if earliest <= received <= latest else notification.time
                if reading.value is not None:  # a bad status often comes with the last good value's time
                    self._restamped(self._tags[index], reading.time, stamp)
            self._latest[index] = max(stamp, self._latest.get(index, stamp))  # the last to come is what holds
            self._sampler.add(index, reading._replace(time=self._latest[index]))

    def _restamped(self, tag: ServerTag, source: int, received: int) -> None:
        if not self._counts["restamped"]:
            log.warning(
                "a reading of %s from %s reached the server at %s, and counts from then; "
                "check its device's clock, or raise `opcua.wait`",
                *(tag.label, format_instant(source), format_instant(received)),
            )
        self._counts["restamped"] += 1

    async def _fill(self, end: int) -> None:
        """The steps of the gap before `end`. No value is held over a step in which the history shows no life."""
        if (start := self._gap_start) is None or start >= end:
            return
        sampler, filled = Sampler(self._period, max(start, end - self._settings.fill_up_to // self._period)), 0
        try:
            # A tag that has not changed since the gap began has no history in it. Its present value says so.
            present = await read_attribute(self._client, [tag.node for tag in self._tags], ua.AttributeIds.Value)
            for index, sent in enumerate(present):
                if (reading := self._tags[index].reading(sent)).value is not None and reading.time:
                    sampler.add(index, reading)
            async for until in self._history.windows(sampler, end):
                steps = [self._encoder.encode([step]) for step in sampler.recorded_steps(until, longest_pause=0)]
                self._spool.add([message for step in steps for message in step], reached=sampler.start_of(until))
                filled += len(steps)
        except (ua.UaStatusCodeError, TimeoutError) as error:
            log.warning("the server's history cannot be read: %s", cause_of(error))
        self._gap_start = end
        self._counts.update(filled=filled, missed=end - start - filled)
        log.log(
            logging.INFO if filled == end - start else logging.WARNING,
            "the server's history had %s of the %s from %s",
            *(f"{filled:,}", counted(end - start, "missed step"), format_instant(start * self._period)),
        )

    def _step(self, instant: int) -> int:
        return nearest_step(instant, self._period)


async def _until_stopped(work: Coroutine[Any, Any, None], stop: Stop) -> None:
    task = asyncio.create_task(work)
    while not (task.done() or stop.requested):
        await asyncio.wait([task], timeout=0.1)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
