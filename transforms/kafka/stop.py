"""A request to stop. Light to import, so that signals are caught before the slow imports."""

import signal
import time

from stagewatch.transforms.core.clock import wall_clock


class Stop:
    """Unlike an Event, a signal handler can set it with no risk of deadlock."""

    def __init__(self) -> None:
        self.requested = False
        self.since = wall_clock()  # near enough, when the process started

    @classmethod
    def on_signals(cls) -> "Stop":
        """The first SIGTERM or Ctrl-C requests a stop, and a second of its kind ends the process at once."""
        self = cls()

        def request(number: int, _: object) -> None:
            self.requested = True
            signal.signal(number, signal.SIG_DFL)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, request)
        return self

    def sleep(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while not self.requested and (left := end - time.monotonic()) > 0:
            time.sleep(min(left, 0.05))
