"""A network with only loopback, a local Flink, and the interpreter that has Beam's extras."""

import contextlib
import ctypes
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from support import COMMAND, ROOT, require
from support.broker import wait_for

_NEW_NETWORK = 0x40000000


def jars(name):
    require(shutil.which("java") and shutil.which("mvn"), "this needs Java and Maven")
    command = [ROOT / "deploy/fetch-jars", ROOT / "deploy" / name / "pom.xml"]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def extras_python():
    """Google's libraries and pandas slow every import of Beam, so `make test` keeps them in a layer over .venv."""
    require((ROOT / ".venv/extras/installed").exists(), "this needs Beam's extras, which `make test` installs")
    return str(ROOT / ".venv/extras/bin/python")


@contextlib.contextmanager
def only_loopback():
    """Give this thread, and all that it starts, its own network: Beam's Java servers listen on every address."""
    require(shutil.which("ip"), "a network namespace needs iproute2")
    libc = ctypes.CDLL(None, use_errno=True)
    with Path("/proc/thread-self/ns/net").open() as home:
        require(libc.unshare(_NEW_NETWORK) == 0, "a network namespace needs root")
        try:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            yield
        finally:
            assert libc.setns(home.fileno(), _NEW_NETWORK) == 0


@pytest.fixture(scope="module")
def own_network():
    for name in ("kafka", "flink", "dataflow"):
        jars(name)  # while Maven can still be reached
    with only_loopback():
        yield


class Flink:
    """`deploy/flink/local ARGUMENTS`, in `folder`. Leaving the `with` block ends all that it started."""

    def __init__(self, folder, *arguments, environment=None):
        self.folder, self._log = folder, folder / "local.log"
        path = {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [ROOT / "deploy/flink/local", *map(str, arguments)],
                cwd=folder,
                env=os.environ | path | (environment or {}),
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(30)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def server_log(self):
        file = self.folder / "state/flink.log"
        return file.read_text() if file.exists() else ""

    @property
    def workers(self):
        return [int(number) for number in re.findall(r"has process id (\d+)", self.log)]

    @property
    def checkpoints(self):
        return self.server_log.count("Completed checkpoint")

    def wait_for(self, condition, seconds=600):
        def holds():
            assert self.process.poll() is None, self._account()
            time.sleep(0.5)  # the JVMs need the processor more
            return condition()

        return wait_for(holds, seconds, self._account)

    def wait_for_checkpoint(self):
        """One that began after this call."""
        done = self.checkpoints
        self.wait_for(lambda: self.checkpoints >= done + 2)

    def stop(self):
        """Ask it to end, and check that it leaves no process behind."""
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log
        with pytest.raises(ProcessLookupError):
            os.killpg(self.process.pid, 0)

    def _account(self):
        troubles = [line for line in self.server_log.splitlines() if "Error" in line or "Exception" in line]
        return f"a job that logged:\n{self.log[-3000:]}\n" + "\n".join(line[:300] for line in troubles[:20])
