"""A run in one SQLite file. The format is described in docs/storage.md."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from botorch_gpei._utils.pickling import public_name
from botorch_gpei.loop.trial import Trial
from botorch_gpei.migrations import run_files
from botorch_gpei.search.domain.descriptors import Descriptors

from . import schema
from .related import Related

_WAIT = 30.0  # seconds that a call waits for another process's transaction
_HEADER_BYTES = 100  # with which every SQLite database starts
_ATTEMPTS = 5  # at reading, without locks, a file that keeps changing

Stored = tuple[dict[str, Any], list[Trial]]


class StorageError(RuntimeError):
    """A run file cannot be read or written. The file and the optimiser are as they were."""

    def __reduce__(self) -> tuple[Any, ...]:
        return public_name(type(self)) or type(self), *super().__reduce__()[1:]


class RunFile:
    """Each call opens the file, makes one transaction and closes it, so no lock is held between.

    `revision` counts the writes that this object knows of. A write goes through only if the file
    is still at that revision, which is how a writer learns that another has overtaken it.

    `replaced` has the earlier states of trials, oldest first, as of the last `read`. So have
    `related`, by name, and the header's `tables` of descriptors, by digest.

    The file has a write-ahead log, so that no reader holds up a write. The last connection to
    close folds the log in and deletes it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError(f"storage must be the path of a file, or None; got {path!r}")
        self.path = Path(path).expanduser().absolute()
        self.revision = 0
        self.replaced: list[Trial] = []
        self.related: dict[str, Related] = {}
        self.tables: dict[str, Descriptors] = {}
        if not self.path.parent.is_dir():
            raise StorageError(f"{self.path}: the folder does not exist")

    def read(self, with_trials: bool = True) -> Stored | None:
        """The header and the trials, or None if no run has been written here.

        Without the trials, and those of related runs, the cost does not grow with the run.
        """
        if not self.path.exists():
            return None
        if self._has_log() or all(os.access(p, os.W_OK) for p in (self.path, self.path.parent)):
            try:
                # Not read-only: SQLite may have to clear up after a killed writer.
                return self._read("mode=rw", with_trials)
            except StorageError as error:
                if self._has_log() or not _lacks_room(error.__cause__):
                    raise
        # Locks need files beside the run. Without them, check that nobody wrote meanwhile.
        for _ in range(_ATTEMPTS):
            before = self._stamp()
            try:
                stored = self._read("mode=ro" if self._has_log() else "immutable=1", with_trials)
            except StorageError:
                if self._stamp() == before:
                    raise
            else:
                if self._stamp() == before:
                    return stored
        raise StorageError(f"{self.path} keeps changing, and cannot be locked without write access")

    def write(
        self,
        header: dict[str, Any],
        trials: Sequence[Trial],
        tables: Sequence[Descriptors] = (),
        related: Mapping[str, Related] | None = None,
    ) -> None:
        """Store all of these, or none. They are on disk when this returns.

        An older format is upgraded in the same transaction. Whatever is replaced stays on file.
        """
        revision = self.revision + 1
        text = json.dumps(header)
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise StorageError(f"{self.path} is read-only")  # SQLite would leave its log behind
        with self._connection("mode=rw" if self.revision else "mode=rwc") as db:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("BEGIN IMMEDIATE")
            version, found, written = self._run(db) or (0, header, 0)
            if (found["id"], written) != (header["id"], self.revision):
                raise self._overtaken()
            run_files.upgrade(db, version)
            rows = [*map(schema.to_row, trials)]
            db.executemany(schema.KEEP_TRIAL, ((revision, *row[:2]) for row in rows))
            db.executemany(schema.WRITE_TRIAL, rows)
            for table in tables:
                if not db.execute(schema.HAS_TABLE, (table.digest,)).fetchall():
                    db.execute(schema.WRITE_TABLE, (table.digest, len(table), table.to_bytes()))
            for pair in (related or {}).items():
                db.execute(schema.WRITE_RELATED, (revision, *schema.related_to_row(*pair)))
            db.execute(schema.KEEP_HEADER, (revision, text))
            db.execute(schema.WRITE_HEADER, (revision, text))
            db.execute("COMMIT")
            self.revision = revision
            # The trials are safe by now. What fails here is tried again at the next write.
            with suppress(sqlite3.Error):
                db.execute("PRAGMA busy_timeout = 0")
                db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()
                db.execute("PRAGMA journal_mode = WAL").fetchall()

    def check_current(self) -> None:
        """Raise if the file has writes that this object does not know of."""
        now = RunFile(self.path)
        if now.read(with_trials=False) and now.revision != self.revision:
            raise self._overtaken()

    def _overtaken(self) -> StorageError:
        return StorageError(
            f"{self.path}: another optimiser has written to this run since this one last "
            "did, so nothing was recorded; open the file again and repeat the call there"
        )

    def _read(self, access: str, with_trials: bool) -> Stored | None:
        with self._connection(access) as db:
            db.execute("BEGIN")
            if (run := self._run(db)) is None:
                return None
            with run_files.as_of_today(db, run[0]) as current:
                tables = current.execute(schema.READ_TABLES).fetchall()
                rows, replaced, related = (
                    current.execute(query).fetchall() if with_trials else []
                    for query in (schema.READ_TRIALS, schema.READ_REPLACED, schema.READ_RELATED)
                )
        with self._errors():
            trials = [schema.to_trial(place, row) for place, row in enumerate(rows)]
            self.replaced = [schema.to_trial(row[0], row) for row in replaced]
            self.tables = {digest: Descriptors.from_bytes(*stored) for digest, *stored in tables}
            self.related = dict(map(schema.to_related, related))
        self.revision = run[2]
        return run[1], trials

    def _has_log(self) -> bool:
        """Whether part of the run, or of a write to undo, lies in a file beside it."""
        for suffix in ("-wal", "-journal"):
            with suppress(OSError):
                if os.path.getsize(f"{self.path.resolve()}{suffix}"):
                    return True
        return False

    def _stamp(self) -> tuple[int, int, bool]:
        status = self.path.stat()
        return status.st_mtime_ns, status.st_size, self._has_log()

    def _run(self, db: sqlite3.Connection) -> tuple[int, dict[str, Any], int] | None:
        """The format version, the header and the revision."""
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        # SQLite takes a file of one byte for an empty database, and would overwrite it.
        if not self.path.stat().st_size:
            return None
        if application != run_files.APPLICATION_ID:
            raise StorageError(f"{self.path} is not a botorch-gpei run file")
        if version > run_files.FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has format version {version}, newer than this release's "
                f"{run_files.FORMAT_VERSION}; upgrade botorch-gpei"
            )
        header, revision = db.execute("SELECT header, revision FROM run").fetchone()
        return version, json.loads(header), revision

    @contextmanager
    def _connection(self, access: str) -> Iterator[sqlite3.Connection]:
        """Closing it rolls back whatever has not been committed."""
        uri = f"{self.path.as_uri()}?{access}"
        with (
            self._errors(),
            closing(sqlite3.connect(uri, _WAIT, isolation_level=None, uri=True)) as db,
        ):
            yield db

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
                raise StorageError(f"{self.path} is not a botorch-gpei run file") from error
            hint = "; is the disk full?" if "I/O" in str(error) else ""
            raise StorageError(f"{self.path}: {error}{hint}") from error
        except (ValueError, TypeError, KeyError) as error:
            raise StorageError(f"{self.path} is damaged: {error}") from error


@contextmanager
def one_job_at_a_time(path: str | os.PathLike[str]) -> Iterator[None]:
    """Holds a lock beside the run file, which the system frees if the process is killed."""
    lock = Path(f"{RunFile(path).path.resolve()}-lock")
    with ExitStack() as held:
        try:
            db = held.enter_context(closing(sqlite3.connect(lock, 0, isolation_level=None)))
            db.execute("PRAGMA journal_mode = OFF")
            db.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:  # in a read-only folder, the first write says so
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StorageError(
                    f"{path}: another job is running on this file. To evaluate side by side, "
                    "give one job several workers"
                ) from None
        else:
            held.callback(_remove, lock)
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows keeps a file that is open
        path.unlink()


def is_database(path: str | os.PathLike[str]) -> bool:
    """Only SQLite may open it: closing it as a plain file would drop this process's locks."""
    path = Path(path).expanduser()
    if not (path.is_file() and os.access(path, os.R_OK) and path.stat().st_size >= _HEADER_BYTES):
        return False
    try:
        RunFile(path).read(with_trials=False)
    except StorageError as error:
        return getattr(error.__cause__, "sqlite_errorcode", None) != sqlite3.SQLITE_NOTADB
    return True


def _lacks_room(error: BaseException | None) -> bool:
    """Whether SQLite could not make its files beside the run, as on a full disk."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (
        sqlite3.SQLITE_CANTOPEN,
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR,
        sqlite3.SQLITE_READONLY,
    )
