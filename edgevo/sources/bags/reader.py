"""A bag's messages, through the rosbags package."""

import logging
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edgevo.errors import EdgevoError, InputError

log = logging.getLogger(__name__)


class Bag:
    def __init__(self, path: Path) -> None:
        try:
            from rosbags.highlevel import AnyReader
            from rosbags.typesys import Stores, get_typestore
        except ImportError:
            raise EdgevoError("reading a bag needs the rosbags package; run `pip install 'edgevo[ros]'`") from None
        self._path, self._opened = path, ExitStack()
        whole = path.parent if path.suffix.lower() != ".bag" and (path.parent / "metadata.yaml").is_file() else path
        try:
            self._reader = AnyReader([path if path.is_dir() else whole], default_typestore=get_typestore(Stores.LATEST))
            self._opened.enter_context(self._reader)
        except Exception as error:  # each storage fails in its own way
            raise InputError(
                f"cannot open the bag {path} ({error}); if recording was cut short, run `rosbag reindex` or "
                "`ros2 bag reindex` on it"
            ) from None
        topics = {name: topic for name, topic in self._reader.topics.items() if topic.msgcount}
        self.types = {name: topic.msgtype or "" for name, topic in topics.items()}
        self.counts = {name: topic.msgcount for name, topic in topics.items()}

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, int, Any]]:
        """The topic, the time of receipt and the message, in the order received."""
        if not (connections := [c for c in self._reader.connections if c.topic in topics]):
            return
        try:
            for connection, received_ns, data in self._reader.messages(connections):
                try:
                    message = self._reader.deserialize(data, connection.msgtype)
                except Exception:
                    log.warning("skipping a damaged message on %s", connection.topic)
                else:
                    yield connection.topic, received_ns, message
        except Exception as error:
            raise InputError(f"the rest of {self._path} is damaged ({error}); check that it was copied whole") from None

    def first(self, topic: str) -> Any:
        for _, _, message in self.messages([topic]):
            return message
        raise InputError(f"no message on {topic} can be read; check that {self._path} was copied whole")

    def close(self) -> None:
        self._opened.close()
