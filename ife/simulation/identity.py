"""Telling experiments apart by value: the text that seeds a design, and a checkpoint's key.

The seed has to be the same on every machine, and may overlook a difference. The key may differ
without need, which costs a rerun, and must not overlook one.
"""

import copyreg
import dataclasses
import dis
import functools
import hashlib
import io
import itertools
import pkgutil
import re
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
import pandas as pd

from ife.errors import OptionError

NUMPY_SCALAR = re.compile(r"\bnp\.(?:(?:u?int\d+|float\d+|str_)\((.*?)\)|(True|False)_)")
# Addresses, and arrays, frames and sets, whose text follows print options or hashing.
UNSTABLE_TEXT = re.compile(r" at 0x|array\(|Index\(|\n|\{")
SCALARS = (type(None), type(...), bool, int, float, complex, str)
STATELESS = (
    GetSetDescriptorType,
    MemberDescriptorType,
    type(threading.Lock()),
    type(threading.RLock()),
)
# What Python itself keeps in a class.
BOOKKEEPING = re.compile(r"_abc_impl|__\w+__")


def _attributes(value: Any) -> dict[str, Any]:
    state = object.__getstate__(value)
    parts = state if isinstance(state, tuple) else (state,)
    return {name: item for part in parts for name, item in (part or {}).items()}


def seed_text(value: Any, parents: tuple[int, ...] = ()) -> str:
    """`repr`, with NumPy's numbers as plain ones, arrays in full, and no addresses."""
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.DataFrame):
        items = np.asarray(value).tolist()
        value = tuple(items) if isinstance(items, list) else items
    if isinstance(value, FunctionType | type | ModuleType):
        return value.__name__
    text = NUMPY_SCALAR.sub(lambda match: match[1] or match[2], repr(value))
    if isinstance(value, str) or not UNSTABLE_TEXT.search(text):
        return text
    if id(value) in parents:
        return "..."
    spell = functools.partial(seed_text, parents=(*parents, id(value)))
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{spell(key)}: {spell(item)}" for key, item in value.items()) + "}"
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(spell, value))) + "}"
    if isinstance(value, list | tuple):
        return ("[{}]" if isinstance(value, list) else "({})").format(", ".join(map(spell, value)))
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}
    else:
        fields = _attributes(value)
    listed = ", ".join(f"{name}={spell(item)}" for name, item in fields.items())
    return f"{type(value).__qualname__}({listed})"


@functools.cache
def _library_folders() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return [Path(folder) for folder in folders] + [Path(__file__).parents[1]]


def _release(module_name: str | None) -> str | None:
    """An installed module's name and version. None for the user's code, which changes unnamed."""
    package = (module_name or "__main__").partition(".")[0]
    file = getattr(sys.modules.get(module_name or ""), "__file__", None)
    if file:
        is_installed = any(map(Path(file).is_relative_to, _library_folders()))
    else:
        is_installed = package in sys.stdlib_module_names
    if package == "__main__" or not is_installed:
        return None
    return f"{module_name} {getattr(sys.modules.get(package), '__version__', '')}"


def _installed_name(value: Any) -> str | None:
    """The name under which an installed module holds this very object, if one does."""
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", "")
    if not (release := _release(module)):
        return None
    try:
        is_held = pkgutil.resolve_name(f"{module}:{name}") is value
    except (AttributeError, ImportError, ValueError):
        is_held = False
    return f"{release} {name}" if is_held else None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _logs(function: Any) -> set[str]:
    """The names that a function appends to: such a list records its calls, and is no setting."""
    steps = _instructions(function.__code__) if isinstance(function, FunctionType) else ()
    return {
        owner.argval
        for owner, method in itertools.pairwise(steps)
        if method.argval == "append" and owner.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
    }


def _used(value: Any, names: set[str]) -> Any:
    """Of one of the user's modules, the members that a function names."""
    if not isinstance(value, ModuleType) or _release(value.__name__):
        return value
    members = {name: vars(value)[name] for name in sorted(names & vars(value).keys())}
    return {name: _used(member, names - {name}) for name, member in members.items()}


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    steps = [step for step in _instructions(code) if isinstance(step.argval, str)]
    outside = {}
    if not _release(function.__globals__.get("__name__")):
        loaded = [step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
        outside = {name: function.__globals__.get(name) for name in loaded}
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    outside |= {name: cell.cell_contents for name, cell in cells}
    names, logs = {step.argval for step in steps}, _logs(function)
    used = {name: _used(value, names) for name, value in outside.items() if name not in logs}
    return [code, function.__defaults__, function.__kwdefaults__, vars(function), used]


def _class_parts(kind: type) -> list[Any]:
    logs = _logs(vars(kind).get("__call__")) | _logs(vars(kind).get("draw"))
    members = {
        name: member
        for name, member in vars(kind).items()
        if name not in logs and (callable(member) or not BOOKKEEPING.fullmatch(name))
    }
    return [kind.__qualname__, kind.__bases__, members]


def _parts(value: Any) -> list[Any]:
    """What an object's behaviour depends on: as for a pickle, but with the user's code by value."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, FunctionType | type) and (name := _installed_name(value)):
        return [name]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, CodeType):
        kinds = ("code", "consts", "names", "varnames", "freevars", "argcount", "exceptiontable")
        return [getattr(value, f"co_{kind}") for kind in kinds]
    if isinstance(value, ModuleType):
        return [_release(value.__name__) or value.__name__]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, STATELESS):
        return []
    if isinstance(value, io.IOBase) and value.writable():
        return [getattr(value, "name", None)]
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):  # a global's name, as for a cached function
        return [reduced, _installed_name(value) or getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _digest(value: Any, seen: dict[int, tuple[Any, bytes]]) -> bytes:
    if isinstance(value, np.number | np.bool_ | np.str_):
        return hashlib.sha256(repr(value.item()).encode()).digest()
    if type(value) in SCALARS:
        return hashlib.sha256(repr(value).encode()).digest()
    if type(value) is bytes:
        return hashlib.sha256(b"bytes " + value).digest()
    if id(value) not in seen:
        # The object is kept so that its id is not used again. The number marks a cycle.
        seen[id(value)] = value, b"%32d" % len(seen)
        if type(value) in (set, frozenset):
            parts = sorted(_digest(item, dict(seen)) for item in value)
        else:
            parts = [_digest(part, seen) for part in _parts(value)]
        kind = type(value).__qualname__.encode()
        seen[id(value)] = value, hashlib.sha256(b"".join([kind, *parts])).digest()
    return seen[id(value)][1]


def checkpoint_key(*experiment: Any) -> str:
    """A name that changes with the objects' values, their code, and what that code refers to."""
    try:
        return _digest(experiment, {}).hex()[:20]
    except Exception as error:
        raise OptionError(
            f"A checkpoint cannot tell this experiment from others: {error}. Let the design and "
            "the measure refer to plain data only, or run without `checkpoint`."
        ) from error
