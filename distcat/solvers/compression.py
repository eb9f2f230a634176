"""Compressors, which shorten the vectors that shards send."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_switch, is_number


class Compressor(Protocol):
    """With the attribute `feedback = True`, what a message loses is added to the shard's next one."""

    def compress(self, vector: Array, rng: np.random.Generator) -> Any:
        """On the worker: the message. The bytes of its NumPy arrays are counted."""

    def expand(self, message: Any, size: int) -> Array:
        """The vector of `size` entries that a message stands for."""


@dataclass(frozen=True)
class TopK:
    """Send only the largest entries, at 12 bytes each (Stich, Cordonnier and Jaggi 2018).

    Parameters
    ----------
    keep : int or float
        How many; or below 1, what share of them.
    feedback : bool
        Error feedback: the shard keeps the rest, and adds it to its next vector.
    """

    keep: float = 0.01
    feedback: bool = True

    def __post_init__(self) -> None:
        if not (is_number(self.keep) and self.keep > 0 and (self.keep < 1 or self.keep % 1 == 0)):
            raise InputError(f"keep must be a number of entries, or a share below 1, not {self.keep!r}.")
        check_switch("feedback", self.feedback)

    def compress(self, vector: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        k = min(math.ceil(self.keep * len(vector) if self.keep < 1 else self.keep), len(vector))
        largest = np.argpartition(np.abs(vector), -k)[-k:].astype(np.uint32)
        return largest, vector[largest]

    def expand(self, message: tuple[Array, Array], size: int) -> Array:
        vector = np.zeros(size)
        vector[message[0]] = message[1]
        return vector
