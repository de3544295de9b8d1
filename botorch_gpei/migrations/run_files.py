"""The formats of a run file. See docs/storage.md."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager

APPLICATION_ID = 0x47504549  # "GPEI"

# The statements that lead from each format to the next. A new file runs them all.
_UPGRADES = (
    (
        "CREATE TABLE run (header TEXT NOT NULL, revision INTEGER NOT NULL)",
        "CREATE TABLE trials (number INTEGER PRIMARY KEY, params TEXT NOT NULL,"
        " state TEXT NOT NULL, value REAL, sem REAL, reason TEXT)",
        "INSERT INTO run VALUES ('', 0)",
        f"PRAGMA application_id = {APPLICATION_ID}",
    ),
    (
        "ALTER TABLE trials ADD COLUMN outcomes TEXT",
        "CREATE TABLE replaced_trials (revision INTEGER NOT NULL, number INTEGER NOT NULL,"
        " params TEXT NOT NULL, state TEXT NOT NULL, value REAL, sem REAL, reason TEXT,"
        " outcomes TEXT)",
        "CREATE TABLE replaced_headers (revision INTEGER NOT NULL, header TEXT NOT NULL)",
    ),
    (
        "CREATE TABLE descriptors (digest TEXT PRIMARY KEY, choices INTEGER NOT NULL,"
        " numbers BLOB NOT NULL)",
        "CREATE TABLE related (revision INTEGER NOT NULL, name TEXT NOT NULL,"
        " objectives TEXT NOT NULL, trials TEXT NOT NULL)",
    ),
    # Results may also hold texts, the header may name fidelities and a cost, and a related table
    # has no direction of its own.
    (
        "ALTER TABLE trials ADD COLUMN cost REAL",
        "ALTER TABLE replaced_trials ADD COLUMN cost REAL",
    ),
)
FORMAT_VERSION = len(_UPGRADES)


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """From this format to today's, within the caller's transaction."""
    for reached, statements in enumerate(_UPGRADES[version:], version + 1):
        for statement in (*statements, f"PRAGMA user_version = {reached}"):
            db.execute(statement)


@contextmanager
def as_of_today(db: sqlite3.Connection, version: int) -> Iterator[sqlite3.Connection]:
    """For reading, which must not change the file: the database, or an upgraded copy in memory."""
    if version == FORMAT_VERSION:
        yield db
        return
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as copy:
        db.backup(copy)
        upgrade(copy, version)
        yield copy
