"""Rounds for a method of one's own: run a function on every shard, and combine the replies."""

import copy
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from distcat.arrays import Array
from distcat.errors import InputError, check_choice, check_methods, check_range
from distcat.problems.problem import Part, Problem
from distcat.solvers.compression import Compressor
from distcat.solvers.local_shard import LocalShard

Way = str | Callable[[Any, Any], Any]
WAYS: dict[str, Any] = {"mean": np.add, "sum": np.add, "max": np.maximum, "min": np.minimum, "stack": add}
FEW_CHANGES = 1 / 3  # of a vector's entries: listing fewer at least halves its bytes

_LIVE: WeakValueDictionary[str, "Workers"] = WeakValueDictionary()


class Workers:
    """A problem's shards, each with a `state` that lasts as long as this object. Make it in `steps`.

    Examples
    --------
    >>> import distcat
    >>> from distcat.solvers import Workers, open_problem
    >>> with open_problem(distcat.Dataset([[1.0], [3.0]], [1.0, 3.0]), "squared") as problem:
    ...     Workers(problem).run(lambda shard, x: shard.gradient(x), problem.start)
    array([-1.,  0.])
    """

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem, Problem):
            raise InputError(f"Workers takes a problem, not a {type(problem).__name__}.")
        self._problem, self._key, self._calls = problem, uuid.uuid4().hex, 0
        self._sent: tuple[Any, ...] = ()
        _LIVE[self._key] = self

    def run(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        step: int | None = None,
        combine: Way | tuple[Way, ...] = "mean",
        compress: Compressor | None = None,
    ) -> Any:
        """One round: the combined replies of `function(shard, *arguments)`, where `shard` is a `LocalShard`.

        Parameters
        ----------
        function : callable
            Returns a number, an array, or a tuple of those. It may change its arguments and `shard.state`.
        *arguments
            Where a vector differs in few entries from the last call's, only those are sent.
        step : int, optional
            Seeds `shard.rng`. Default: the calls so far, which start again when a fit is resumed.
        combine : {"mean", "sum", "max", "min", "stack"} or callable, or a tuple with one for each value
            "mean" weights each shard by its share. "stack" gives an array with a row for each shard. A
            callable merges two replies, or two merged ones, without changing them.
        compress : Compressor, optional
            Shortens each vector of the reply.
        """
        for way in combine if isinstance(combine, tuple) else [combine]:
            if not callable(way):
                check_choice("combine, unless a function,", way, WAYS)
        if compress is not None:
            check_methods("compress", compress, "compress", "expand")
        check_range("step", step, at_least=0, whole=True)

        seed = [self._problem.seed, self._calls if step is None else step]
        others = (reference() for reference in _LIVE.valuerefs())
        live = tuple(one._key for one in others if one is not None and one._problem is self._problem)
        whole = _Call(
            self._key, self._calls, live, function, arguments, seed, self._problem.size, combine, compress
        )
        brief = replace(whole, arguments=_changes(self._sent, arguments))
        self._calls, self._sent = self._calls + 1, ()  # until all shards have them
        [reply] = self._problem.gather(brief, partial(_merge, combine), afresh=whole)
        self._sent = tuple(one.copy() if _is_vector(one) else None for one in arguments)

        values = [_finish(value, way, compress) for value, way in _with_ways(reply.values, combine)]
        return tuple(values) if reply.is_tuple else values[0]

    def __reduce__(self) -> Any:
        raise InputError("A Workers object stays on the driver. Give the function only what it needs.")


class _Change(NamedTuple):
    """Of an argument, since the last call."""

    where: Array
    values: Array


class _Compressed(NamedTuple):
    size: int
    messages: list[tuple[float, Any]]  # each shard's, after its share


class _Reply(NamedTuple):
    values: list[Any]
    is_tuple: bool


class _Memory(NamedTuple):
    """A shard's, after the call `number`."""

    number: int
    arguments: tuple[Any, ...]
    state: dict[str, Any]
    unsent: dict[Any, Array]  # what compression has lost, for error feedback


@dataclass(frozen=True)
class _Call:
    key: str
    number: int
    live: tuple[str, ...]  # the keys whose memory is still wanted
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    seed: list[int]
    size: int
    combine: Way | tuple[Way, ...]
    compress: Compressor | None

    def __call__(self, part: Part) -> Any:
        """After a fault a call runs again, so a shard keeps its memory from before it too."""
        held = {key: kept for key, kept in part.memory.get("workers", {}).items() if key in self.live}
        before, after = held.get(self.key) or (_Memory(-1, (), {}, {}),) * 2
        before = before if after.number == self.number else after
        if before.number != self.number - 1 and any(isinstance(one, _Change) for one in self.arguments):
            return None
        arguments = tuple(_applied(one, before, place) for place, one in enumerate(self.arguments))
        shard, unsent = (
            LocalShard(part, copy.deepcopy(before.state), self.seed, self.size),
            dict(before.unsent),
        )
        reply = self.function(
            shard, *(one.copy() if isinstance(one, np.ndarray) else one for one in arguments)
        )

        is_tuple = isinstance(reply, tuple)
        pairs = enumerate(_with_ways(reply if is_tuple else [reply], self.combine))
        values = [self._sendable(shard, value, way, place, unsent) for place, (value, way) in pairs]
        held[self.key] = before, _Memory(self.number, arguments, shard.state, unsent)
        part.memory["workers"] = held
        return (_Reply(values, is_tuple),)

    def _sendable(self, shard: LocalShard, value: Any, way: Way, place: int, unsent: dict[Any, Array]) -> Any:
        if isinstance(way, str):
            if np.asarray(value).dtype.kind not in "biuf":
                raise InputError(
                    f"The function on the shards returned {value!r:.40}. "
                    "Return a number, an array, or a tuple of those."
                )
            value = np.array(value)  # a copy, in case the shard's state holds it too
        if self.compress is None or not _is_vector(value):
            return shard.share * value if way == "mean" else [value] if way == "stack" else value
        key = getattr(self.function, "__qualname__", ""), place, len(value)
        value = value + unsent.get(key, 0.0)
        message = self.compress.compress(value, shard.rng)
        if getattr(self.compress, "feedback", False):
            unsent[key] = value - self.compress.expand(message, len(value))
        return _Compressed(len(value), [(shard.share, message)])


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1


def _changes(sent: tuple[Any, ...], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    found = list(arguments)
    for place, (old, new) in enumerate(zip(sent, arguments, strict=False)):
        if old is not None and _is_vector(new) and (old.shape, old.dtype) == (new.shape, new.dtype):
            where = np.flatnonzero(old != new).astype(np.uint32)
            found[place] = _Change(where, new[where]) if len(where) < FEW_CHANGES * len(new) else new
    return tuple(found)


def _applied(argument: Any, memory: _Memory, place: int) -> Any:
    """The argument in full. A vector is the shard's own copy, since a local driver shares its arrays."""
    if not isinstance(argument, _Change):
        return argument.copy() if _is_vector(argument) else argument
    vector = memory.arguments[place].copy()
    vector[argument.where] = argument.values
    return vector


def _with_ways(values: Any, combine: Way | tuple[Way, ...]) -> list[tuple[Any, Way]]:
    if not isinstance(combine, tuple):
        return [(value, combine) for value in values]
    if len(combine) != len(values):
        raise InputError(
            f"combine has {len(combine)} entries, but the function returned {len(values)}. Give one for each."
        )
    return list(zip(values, combine, strict=True))


def _merger(way: Way) -> Callable[[Any, Any], Any]:
    return WAYS[way] if isinstance(way, str) else way


def _merge(combine: Way | tuple[Way, ...], first: _Reply, second: _Reply) -> _Reply:
    if len(first.values) != len(second.values):
        raise InputError("The function must return as many values on every shard.")
    values = []
    for (a, way), b in zip(_with_ways(first.values, combine), second.values, strict=True):
        is_compressed = isinstance(a, _Compressed)
        values.append(a._replace(messages=a.messages + b.messages) if is_compressed else _merger(way)(a, b))
    return first._replace(values=values)


def _finish(value: Any, way: Way, compress: Compressor | None) -> Any:
    if compress is not None and isinstance(value, _Compressed):
        weights, messages = zip(*value.messages, strict=True)
        vectors: Any = map(compress.expand, messages, [value.size] * len(messages))
        if way == "mean":
            vectors = map(np.multiply, weights, vectors)
        value = list(vectors) if way == "stack" else reduce(_merger(way), vectors)
    if way == "stack":
        return np.stack(value)
    return value[()] if isinstance(value, np.ndarray) else value
