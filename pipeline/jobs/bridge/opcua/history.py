"""A server's raw history (OPC 10000-11, 6.5.3)."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from asyncua import Client, ua

from stagewatch.pipeline.jobs.bridge.opcua.sampler import Sampler, TagReading
from stagewatch.pipeline.jobs.bridge.opcua.session import moment_of
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag

_WINDOW_CELLS = 500_000
_WINDOW_STEPS = 5000
_WINDOW_MS = 86_400_000
# A node, or the whole server, keeps none for us. Any other failure must not pass for an empty history.
_NO_HISTORY = {
    ua.StatusCodes.BadHistoryOperationUnsupported,
    ua.StatusCodes.BadHistoryOperationInvalid,
    ua.StatusCodes.BadServiceUnsupported,
    ua.StatusCodes.BadNotImplemented,
    ua.StatusCodes.BadNotSupported,
    ua.StatusCodes.BadNotReadable,
    ua.StatusCodes.BadUserAccessDenied,
}


class ServerHistory:
    """`refused` has the tags whose history cannot be had, with the server's reason."""

    def __init__(self, client: Client, tags: Sequence[ServerTag]) -> None:
        self._client, self._tags = client, tags
        self.refused: dict[int, str] = {}

    async def windows(self, sampler: Sampler, end: int) -> AsyncIterator[int]:
        """Fill `sampler` up to the step `end`, a window at a time, and yield each one's end for the caller to take."""
        size = max(1, min(_WINDOW_STEPS, _WINDOW_CELLS // len(self._tags), _WINDOW_MS // sampler.period))
        for first in range(sampler.next_step, end, size):
            until = min(first + size, end)
            for index in range(len(self._tags)):
                async for reading in self._raw(index, sampler.start_of(first), sampler.start_of(until)):
                    sampler.add(index, reading)
            yield until

    async def latest(self, index: int, before: int, count: int) -> list[TagReading]:
        """A tag's last readings up to an instant, the newest first."""
        return [reading async for reading in self._raw(index, before, 0, count) if reading.time <= before]

    async def _raw(self, index: int, start: int, end: int, most: int = 0) -> AsyncIterator[TagReading]:
        """An `end` before the `start` reads backwards."""
        tag = self._tags[index]
        details = ua.ReadRawModifiedDetails(False, moment_of(start), moment_of(end), most, False)
        node, count = ua.HistoryReadValueId(tag.node), 0
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [node])
        while index not in self.refused:
            try:
                (result,) = await self._client.uaclient.history_read(request)
                if result.StatusCode.value != ua.StatusCodes.BadNoData:
                    result.StatusCode.check()
            except ua.UaStatusCodeError as error:
                if error.code not in _NO_HISTORY:
                    raise
                self.refused[index] = ua.StatusCode(error.code).name
                return
            for value in getattr(result.HistoryData, "DataValues", None) or ():
                count += 1
                yield tag.reading(value)
            node.ContinuationPoint = result.ContinuationPoint
            if not node.ContinuationPoint:
                return
            if 0 < most <= count:
                request.ReleaseContinuationPoints = True  # a server has few
                with suppress(ua.UaStatusCodeError):
                    await self._client.uaclient.history_read(request)
                return
