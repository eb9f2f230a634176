"""Digests of code and data, so that a stored run is used only for the experiment that made it.

They err one way: what cannot be looked into gets a digest that never recurs, and is run again.
"""

import copyreg
import dis
import hashlib
import logging
import secrets
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

log = logging.getLogger("distcat")

_PLAIN = type(None), bool, int, float, complex, str, bytes, range, type(...)
_STDLIB = sysconfig.get_path("stdlib")
_PACKAGE = Path(__file__).resolve().parents[1]
# What Python adds to a class, and what it notes there when an instance is first copied or compared.
_BOOKKEEPING = {"__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__firstlineno__"}
_BOOKKEEPING |= {"__dataclass_fields__", "__dataclass_params__", "__annotations__", "_abc_impl"}


def digest(value: Any) -> str:
    """Of a value's content. A function counts with its code, its closure and the globals that it reads.

    What is installed counts by its name and version alone, and distcat by `source_digest`.
    """
    walk = _Walk()
    try:
        walk.add(value)
    except Exception as error:  # the user's own objects may raise anything
        log.warning(
            "Cannot tell whether a solver or loss has changed (%s), so its runs will not resume.", error
        )
        return secrets.token_hex(32)
    return walk.hash.hexdigest()


@cache
def source_digest() -> str:
    """Of distcat's own code, which those who work on a method change without changing the version."""
    whole = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.[pc][yu]")):
        if not {"cli", "figures"} & set(path.relative_to(_PACKAGE).parts):
            whole.update(path.read_bytes())
    return whole.hexdigest()


class _Walk:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._open: list[int] = []  # the objects that lead to the present one
        self._code: dict[int, Any] = {}  # definitions met so far, kept so that no id is reused

    def add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self.hash.update(f"{value!r};".encode())
        elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "OT":
            self.add(f"{value.dtype}{value.shape}")
            self.hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif id(value) in self._code:
            self.add(f"definition {list(self._code).index(id(value))}")
        elif id(value) in self._open:
            self.add(f"enclosing {self._open.index(id(value))}")
        else:
            if isinstance(value, FunctionType | type | ModuleType):
                self._code[id(value)] = value
            self._open.append(id(value))
            self.hash.update(b"(")
            for part in _parts(value):
                self.add(part)
            self.hash.update(b")")
            self._open.pop()


def _parts(value: Any) -> Iterator[Any]:
    if type(value) in (list, tuple):
        yield from (type(value).__name__, *value)
    elif type(value) is dict:
        yield from ("dict", *value.items())
    elif isinstance(value, set | frozenset):
        yield from ("set", *sorted(map(digest, value)))
    elif isinstance(value, ModuleType):
        yield from _of_module(value)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, FunctionType):
        yield from _of_function(value)
    elif isinstance(value, type):
        yield from _of_class(value)
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, cached_property):
        yield value.func
    elif isinstance(value, BuiltinFunctionType) and isinstance(value.__self__, ModuleType | None):
        yield from (value.__module__, value.__qualname__)
    elif isinstance(value, logging.Logger):
        yield value.name
    else:
        yield from _of_instance(value)


def _library(module: str | None) -> str | None:
    """The name and version of the installed package that holds a module. None for the user's own."""
    name = (module or "__main__").partition(".")[0]
    if (top := sys.modules.get(name)) is None or name == "__main__":
        return None
    place = getattr(top, "__file__", None) or next(iter(getattr(top, "__path__", ())), None)
    if name == "distcat" or (
        name in sys.stdlib_module_names and (place is None or place.startswith(_STDLIB))
    ):
        return name
    if place is None or not _is_installed(name, place):
        return None
    return f"{name} {getattr(top, '__version__', '')} {Path(place).stat().st_mtime_ns}"


@cache
def _is_installed(name: str, place: str) -> bool:
    """Elsewhere than usual, a wheel's record lists the files that it installed."""
    path = Path(place)
    if {"site-packages", "dist-packages"} & set(path.parts):
        return True
    root = path.parents[1] if path.parent.name == name else path.parent
    entry = f"\n{path.relative_to(root).as_posix()}".encode()
    return any(entry in b"\n" + record.read_bytes() for record in root.glob("*.dist-info/RECORD"))


def _of_module(module: ModuleType) -> Iterator[Any]:
    yield module.__name__
    if library := _library(module.__name__):
        yield library
    else:
        yield {name: value for name, value in vars(module).items() if not name.startswith("__")}


def _of_function(function: FunctionType) -> Iterator[Any]:
    # Its globals tell where it was written; `__module__` may be copied from a function that it wraps.
    if library := _library(function.__globals__.get("__name__")):
        yield from (library, function.__module__, function.__qualname__, function.__code__.co_code)
    else:
        yield function.__code__
        yield dict(_read_by(function.__code__, function.__globals__))
        yield vars(function)
    yield from (function.__defaults__, function.__kwdefaults__)
    yield [cell.cell_contents for cell in function.__closure__ or ()]


def _read_by(code: CodeType, names: dict[str, Any]) -> Iterator[tuple[Any, Any]]:
    """The globals that code reads, and the modules that it imports."""
    instructions = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    for number, instruction in enumerate(instructions):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval, names.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            level, members = (each.argval for each in instructions[number - 2 : number])
            with suppress(ImportError):
                yield (instruction.argval, level), __import__(instruction.argval, names, None, members, level)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _read_by(constant, names)


def _of_class(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if library := _library(kind.__module__):
        yield from (library, kind.__module__)
        return
    yield kind.__bases__
    slots = type(FunctionType.__globals__), type(FunctionType.__code__)  # how Python reaches an attribute
    yield {n: v for n, v in vars(kind).items() if n not in _BOOKKEEPING and not isinstance(v, slots)}


def _of_instance(value: Any) -> Iterator[Any]:
    kind = type(value)
    yield kind
    if callable(wrapped := getattr(value, "__wrapped__", None)) and _library(kind.__module__):
        yield wrapped  # compiled, cached or static: the rest of its state changes with use
    elif hasattr(kind, "__dlpack__") and not isinstance(value, np.ndarray):
        yield _as_array(value)
    elif isinstance(value, Mapping) and _library(kind.__module__):
        yield dict(value)
    elif isinstance(recipe := _reduced(value), str):
        yield recipe
    else:  # what a copy would be made from
        make, arguments, state, *items = recipe + (None,) * 3
        if isinstance(state, dict):
            state = {
                n: v for n, v in state.items() if not isinstance(getattr(kind, n, None), cached_property)
            }
        yield from (make, arguments, state, *(list(each or ()) for each in items[:2]))


def _reduced(value: Any) -> Any:
    reduce = copyreg.dispatch_table.get(type(value))
    return reduce(value) if reduce else value.__reduce_ex__(4)


def _as_array(tensor: Any) -> Any:
    """From PyTorch, CuPy or JAX."""
    if hasattr(tensor, "detach"):
        return str(tensor.dtype), tensor.requires_grad, tensor.detach().cpu().double().numpy()
    return tensor.get() if hasattr(tensor, "__cuda_array_interface__") else np.asarray(tensor)
