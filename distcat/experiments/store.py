"""A sweep's folder. Its files are JSON, and each appears only when it is whole.

Format 1: `runs/KEY.json` holds one measurement under a digest of all that decided it, and `sweep.json`
the results of the latest sweep. Each is an object with `format`, `version` and `content`.
"""

import json
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from distcat.data import storage
from distcat.data.output import places
from distcat.errors import InputError
from distcat.experiments.identity import digest, source_digest

VERSION = 1
RESULTS = "sweep.json"
_FORMAT = "distcat sweep"

log = logging.getLogger("distcat")

T = TypeVar("T")


class RunStore:
    """Measurements by what decided them. Without a folder, they last as long as this object."""

    def __init__(self, folder: storage.Place | None) -> None:
        if folder is not None:
            places.check_folder(folder)
        self._folder = None if folder is None else storage.join(folder, "runs")
        self._names = set() if self._folder is None else set(storage.list_names(self._folder))
        self._held: dict[str, Any] = {}

    def get(self, identity: Any, parse: Callable[[Any], T]) -> T | None:
        name = _name(identity)
        if name in self._held:
            return parse(self._held[name])
        if self._folder is None or name not in self._names:
            return None
        try:
            return read(storage.join(self._folder, name), parse)
        except InputError as error:
            log.warning("%s Measuring it again.", str(error).rpartition(". ")[0] + ".")
            return None

    def put(self, identity: Any, content: Any) -> None:
        self._held[name := _name(identity)] = content
        if self._folder is not None:
            write(storage.join(self._folder, name), content)


def _name(identity: Any) -> str:
    return f"{digest((VERSION, source_digest(), identity))[:32]}.json"


def write(place: str, content: Any) -> None:
    with storage.atomic_write(place) as file:
        file.write(json.dumps({"format": _FORMAT, "version": VERSION, "content": content}).encode())


def read(place: str, parse: Callable[[Any], T]) -> T:
    text, name = storage.read_bytes(place), storage.display(place)
    try:
        stored = json.loads(text)
        if stored["format"] == _FORMAT and (version := stored["version"]) <= VERSION:
            return parse(stored["content"])
        is_newer = stored["format"] == _FORMAT
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        is_newer = False
    if is_newer:
        raise InputError(f"{name} has format version {version}. Upgrade distcat.")
    raise InputError(f"{name} is damaged, or is no sweep's. Run the sweep again.")
