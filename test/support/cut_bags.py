"""Copies of a recorded bag with messages cut out or changed."""

import contextlib
import shutil
import sqlite3

from rosbags.typesys import Stores, get_typestore

STORE = get_typestore(Stores.LATEST)


class BagCopy:
    """`path` is the copy's folder. A message is given as (id, message)."""

    def __init__(self, source, folder):
        self.path = shutil.copytree(source, folder / "bag")

    def _execute(self, query, *values):
        with contextlib.closing(sqlite3.connect(self.path / "bag_0.db3")) as database, database:
            return database.execute(query, values).fetchall()

    def messages(self, ending):
        query = "SELECT messages.id, type, data FROM messages JOIN topics ON topics.id = topic_id WHERE name LIKE ?"
        stored = sorted(self._execute(query, f"%{ending}"))
        return [(number, STORE.deserialize_cdr(data, kind)) for number, kind, data in stored]

    def rows(self, name, phase):
        return [row for row in self.messages(f"/{name}/sample") if row[1].header.frame_id == phase]

    def cut(self, messages):
        assert messages
        self._execute(f"DELETE FROM messages WHERE id IN ({','.join(str(number) for number, _ in messages)})")

    def cut_off_after(self, number):
        """As a kill of the recorder does."""
        self._execute("DELETE FROM messages WHERE id > ?", number)

    def replace(self, number, message):
        data = bytes(STORE.serialize_cdr(message, message.__msgtype__))
        self._execute("UPDATE messages SET data = ? WHERE id = ?", data, number)

    def insert_copy(self, number):
        """At the bag's end."""
        self._execute("INSERT INTO messages SELECT NULL, topic_id, timestamp, data FROM messages WHERE id = ?", number)
