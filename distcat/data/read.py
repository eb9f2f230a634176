"""`read`: from paths to a source of the right kind."""

from __future__ import annotations

import os
from typing import Any

from distcat.data import storage
from distcat.data.cache.layout import MANIFEST, Manifest
from distcat.data.cache.load import ShardCache
from distcat.data.files import find_files
from distcat.data.libsvm import LibsvmFiles
from distcat.data.source import Source


def read(
    paths: Any,
    *,
    format: str | None = None,
    width: int | None = None,
    zero_based: bool | None = None,
    memory: int | None = None,
) -> Source:
    places = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if os.path.isdir(places[0]) and storage.exists(storage.join(places[0], MANIFEST)):
        return ShardCache(storage.absolute(places[0]), Manifest.load(places[0]), memory)
    files = [file for file in find_files(places) if file.size]
    return LibsvmFiles(storage.display(places[0]), files, zero_based, width)
