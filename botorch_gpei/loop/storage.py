"""A run in one SQLite file. The format is described in docs/storage.md."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from .trial import Trial

APPLICATION_ID = 0x47504549  # "GPEI"
FORMAT_VERSION = 1
_SCHEMA = (
    "CREATE TABLE run (header TEXT NOT NULL, revision INTEGER NOT NULL)",
    "CREATE TABLE trials (number INTEGER PRIMARY KEY, params TEXT NOT NULL, state TEXT NOT NULL,"
    " value REAL, sem REAL, reason TEXT)",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_WAIT = 30.0  # seconds that a call waits for another process's transaction


class StorageError(RuntimeError):
    """A run file cannot be read or written. The file and the optimiser are as they were."""


class RunFile:
    """Each call opens the file, makes one transaction and closes it, so no lock is held between.

    `revision` counts the writes that this object knows of. A write goes through only if the file
    is still at that revision, which is how a writer learns that another has overtaken it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if os.fspath(path) in ("", ":memory:"):
            raise ValueError(f"storage must be the path of a file, or None; got {path!r}")
        self.path = Path(path).expanduser().absolute()
        self.revision = 0
        if not self.path.parent.is_dir():
            raise StorageError(f"{self.path}: the folder does not exist")

    def read(self) -> tuple[dict[str, Any], list[Trial]] | None:
        """The header and the trials, or None if no run has been written here."""
        if not self.path.exists():
            return None
        # Not read-only: SQLite may have to roll back what a killed writer left half done.
        with self._transaction("rw", "BEGIN") as db:
            if (run := self._run(db)) is None:
                return None
            query = "SELECT number, params, state, value, sem, reason FROM trials ORDER BY number"
            trials = [_to_trial(place, *row) for place, row in enumerate(db.execute(query))]
        header, self.revision = run
        return header, trials

    def write(self, header: dict[str, Any], trials: Sequence[Trial]) -> None:
        """Store these trials, all or none. They are on disk when this returns."""
        with self._transaction("rw" if self.revision else "rwc", "BEGIN IMMEDIATE") as db:
            run = self._run(db)
            if run is None and not self.revision:
                for statement in _SCHEMA:
                    db.execute(statement)
                db.execute("INSERT INTO run VALUES ('', 0)")
            elif run is None or (run[0]["id"], run[1]) != (header["id"], self.revision):
                raise StorageError(
                    f"{self.path}: another optimiser has written to this run since this one last "
                    "did, so nothing was recorded; open the file again and repeat the call there"
                )
            rows = [
                (t.number, json.dumps(t.params), t.state, t.value, t.sem, _dump(t.reason))
                for t in trials
            ]
            db.executemany("INSERT OR REPLACE INTO trials VALUES (?, ?, ?, ?, ?, ?)", rows)
            db.execute("UPDATE run SET header = ?, revision = revision + 1", (json.dumps(header),))
        self.revision += 1

    def _run(self, db: sqlite3.Connection) -> tuple[dict[str, Any], int] | None:
        (application,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        # SQLite takes a file of one byte for an empty database, and would overwrite it.
        if not self.path.stat().st_size:
            return None
        if application != APPLICATION_ID:
            raise StorageError(f"{self.path} is not a botorch-gpei run file")
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has format version {version}, newer than this release's "
                f"{FORMAT_VERSION}; upgrade botorch-gpei"
            )
        header, revision = db.execute("SELECT header, revision FROM run").fetchone()
        return json.loads(header), revision

    @contextmanager
    def _transaction(self, mode: str, begin: str) -> Iterator[sqlite3.Connection]:
        try:
            uri = f"{self.path.as_uri()}?mode={mode}"
            with closing(sqlite3.connect(uri, _WAIT, isolation_level=None, uri=True)) as db:
                db.execute("PRAGMA synchronous = EXTRA")
                db.execute(begin)
                yield db
                db.execute("COMMIT")
        except (sqlite3.Error, OSError) as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB:
                raise StorageError(f"{self.path} is not a botorch-gpei run file") from error
            hint = "; is the disk full?" if "I/O" in str(error) else ""
            raise StorageError(f"{self.path}: {error}{hint}") from error
        except (ValueError, TypeError, KeyError) as error:
            raise StorageError(f"{self.path} is damaged: {error}") from error


def _dump(reason: str | None) -> str | None:
    return None if reason is None else json.dumps(reason)  # JSON also carries lone surrogates


def _to_trial(
    place: int, number: int, params: str, state: Any, value: Any, sem: Any, reason: str | None
) -> Trial:
    if number != place:
        raise ValueError(f"trial {place} is missing")
    sound = state in ("pending", "complete", "failed") and isinstance(sem, float | None)
    if not sound or (state == "complete") != (isinstance(value, float) and value - value == 0):
        raise ValueError(f"trial {number} has state {state!r}, value {value!r} and sem {sem!r}")
    return Trial(number, json.loads(params), state, value, sem, reason and json.loads(reason))
