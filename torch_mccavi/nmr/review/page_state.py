"""What every open tab should show."""

import json
import threading
from collections.abc import Mapping
from typing import Any


class PageState:
    """The page's parts as JSON, each with the version in which it last changed. A removed part is null."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._parts: dict[str, tuple[int, str]] = {}
        self._status: dict[str, Any] = {}
        self._version = 0

    def post(self, parts: Mapping[str, str], *, clear: bool = False, **status: Any) -> None:
        """`status` updates the part of that name. `clear` removes the other parts that are not given."""
        with self._changed:
            self._status = self._status | status
            removed = dict.fromkeys(self._parts if clear else (), "null")
            for name, text in {**removed, **parts, "status": json.dumps(self._status)}.items():
                if self.part(name) != text:
                    self._version += 1
                    self._parts[name] = self._version, text
            self._changed.notify_all()

    def say(self, **status: Any) -> None:
        self.post({}, **status)

    def part(self, name: str) -> str:
        return self._parts.get(name, (0, "null"))[1]

    def since(self, version: int, seconds: float) -> str:
        """The parts that are newer, as soon as there are any."""
        with self._changed:
            self._changed.wait_for(lambda: self._version > version, seconds)
            newer = (f'"{name}":{text}' for name, (when, text) in self._parts.items() if when > version)
            return f'{{"version":{self._version},"parts":{{{",".join(newer)}}}}}'
