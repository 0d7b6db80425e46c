"""The SQLite file: its tables, their migrations, and transactions that survive a power cut."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stagewatch.charts.core.errors import InputError

_APPLICATION_ID = int.from_bytes(b"Stgw")
_WAIT_SECONDS = 30  # for another process that is writing

# Entry n takes the file from version n to n + 1. One that has been released is never edited.
MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        """CREATE TABLE episodes (
            id TEXT PRIMARY KEY, line TEXT NOT NULL, severity TEXT NOT NULL, onset INTEGER NOT NULL,
            raised INTEGER NOT NULL, latest INTEGER NOT NULL, cleared INTEGER, reason TEXT, diagnosis TEXT NOT NULL,
            verdict TEXT, name TEXT NOT NULL DEFAULT '', advice TEXT NOT NULL DEFAULT '',
            untaught INTEGER NOT NULL DEFAULT 0)""",
        "CREATE INDEX episodes_by_time ON episodes (raised)",
        "CREATE INDEX open_episodes ON episodes (id) WHERE cleared IS NULL",
        "CREATE INDEX untaught_episodes ON episodes (id) WHERE untaught",
        "CREATE TABLE records (episode TEXT, time INTEGER, event TEXT, record TEXT, UNIQUE (episode, time, event))",
        "CREATE TABLE places (kind TEXT, name TEXT, episode TEXT, PRIMARY KEY (kind, name, episode)) WITHOUT ROWID",
        "CREATE TABLE clips (episode TEXT, key BLOB, record BLOB, UNIQUE (episode, key))",
        "CREATE TABLE acts (id INTEGER PRIMARY KEY, episode TEXT NOT NULL, act TEXT NOT NULL)",
        "CREATE INDEX acts_by_episode ON acts (episode)",
    ),
)


class Database:
    """Threads may share it, and processes the file. Every failure is an `InputError` that names the file."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.RLock()
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._connection = sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None, check_same_thread=False)
            try:
                self._migrate()
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[sqlite3.Connection]:
        with self._lock, self._explained(), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield connection

    def _migrate(self) -> None:
        with self.transaction() as connection:
            version = self._version(connection)
        self._connection.execute("PRAGMA journal_mode = WAL")
        self._connection.execute("PRAGMA synchronous = FULL")
        if version < len(MIGRATIONS):
            with self.transaction(writes=True) as connection:
                for migration in MIGRATIONS[self._version(connection) :]:  # another process may have been quicker
                    for statement in migration:
                        connection.execute(statement)
                connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                connection.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def _version(self, connection: sqlite3.Connection) -> int:
        query = "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        application, version, tables = connection.execute(query).fetchone()
        if tables and application != _APPLICATION_ID:
            raise InputError(f"{self.path}: this is not a database of episodes; name another file under `database`")
        if version > len(MIGRATIONS):
            raise InputError(f"{self.path}: a later release wrote this, in format version {version}")
        return int(version)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error, UnicodeEncodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"{self.path}: the database of episodes cannot be used: {cause}") from None
