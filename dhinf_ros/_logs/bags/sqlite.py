"""The records of a rosbag2's sqlite3 file."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from dhinf_ros._files import progress_bar
from dhinf_ros._logs.bags.records import Declare, Record, TopicType

MAGIC = b"SQLite format 3"


def journals_of(file: Path) -> list[Path]:
    """The files beside a database that was not closed."""
    beside = [file.with_name(file.name + ending) for ending in ("-wal", "-journal")]
    return [journal for journal in beside if journal.exists()]


def sqlite_records(file: Path, declare: Declare) -> Iterator[Record]:
    """Yield the wanted messages in the order of recording, then raise if the file is not whole."""
    address = file.resolve().as_uri() + ("" if journals_of(file) else "?immutable=1")
    with closing(sqlite3.connect(address, uri=True)) as database, progress_bar(file, file.stat().st_size) as show:
        database.execute("PRAGMA writable_schema = ON")  # lets a file open that is shorter than its header says
        definitions = _definitions(database)
        topics = {}
        for number, topic, name in database.execute("SELECT id, name, type FROM topics").fetchall():
            if declare(topic, TopicType(name, *definitions.get(name, ()))):
                topics[int(number)] = topic
        numbers = ",".join(map(str, topics))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({numbers}) ORDER BY id"
        done = 0
        for number, received, data in database.execute(query):
            yield topics[number], int(received), data
            done += len(data)
            show(done)


def _definitions(database: sqlite3.Connection) -> dict[str, list[str]]:
    query = "SELECT topic_type, encoded_message_definition, encoding FROM message_definitions"
    try:
        return {name: rest for name, *rest in database.execute(query)}
    except sqlite3.DatabaseError:  # Humble and older have no such table
        return {}
