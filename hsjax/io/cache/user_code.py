"""A hash of a user's own code, which changes when that code is edited.

It reads bytecode and values, and no source file, so it also works in a notebook.
"""

import collections
import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib.util
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

_PLAIN = type(None), bool, int, float, complex, str, bytes, range
_TALLIES = int, float, list, dict, set, collections.deque
_ADDS = "append", "extend", "add", "update"
_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"
_STORES = "STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR"


def fingerprint_user_code(*objects: object) -> str:
    """Hashes the user's functions, classes and values that the objects reach, or returns "" if there are none.

    It follows globals, closures, defaults, attributes and imports through the user's modules, which are those outside
    hsjax, Python and its installed packages, and the packages that define `objects`. Of any other code it takes only
    the name. Comments, docstrings, line numbers and counters that are never read do not count. Files that the code
    reads are not seen, and another version of Python gives another hash.
    """
    walk = _Walk({_package_of(item) for item in objects} - {"hsjax", *sys.stdlib_module_names})
    digest, pending = hashlib.sha256(), list(objects)
    seen: dict[int, tuple[int, object]] = {}  # It holds each object, so that no other gets its id.
    while pending or (pending := walk.new_attributes()):
        item = pending.pop()
        if type(item) in _PLAIN:
            digest.update(item if type(item) is bytes else repr(item).encode(errors="backslashreplace"))
        elif id(item) in seen:
            digest.update(b"as %d" % seen[id(item)][0])
        else:
            if type(item) is not tuple:  # Whether equal tuples are one object is up to the compiler.
                seen[id(item)] = len(seen), item
            pending += [*(parts := walk.parts(item)), len(parts)]
        digest.update(b"\0")
    return digest.hexdigest()[:20] if walk.has_met_user_code else ""


class _Walk:
    def __init__(self, own_packages: set[str]) -> None:
        self._own_packages, self.has_met_user_code = own_packages, False
        self._modules: list[types.ModuleType] = []
        self._read: set[str] = set()
        self._changed: set[str] = set()
        self._taken: set[tuple[str, str]] = set()

    def new_attributes(self) -> list[Any]:
        """Returns the attributes of the user's modules that any code has named so far, each once."""
        names, found = self._read | self._changed, []
        for module in self._modules:
            is_named = names.__contains__ if "getattr" not in names else lambda name: not name.startswith("__")
            values = {name: value for name, value in sorted(vars(module).items()) if is_named(name)}
            for name, value in _without_tallies(values, self._changed - self._read):
                if (module.__name__, name) not in self._taken:
                    self._taken.add((module.__name__, name))
                    found.append((name, value))
        return found

    def parts(self, item: Any) -> list[Any]:
        """Returns the values that an object stands for."""
        match item:
            case types.FunctionType():
                return self._function(item)
            case type():
                return self._class(item)
            case types.ModuleType():
                self._modules += [item] if self._is_users_module(item) else []
                return [item.__name__]
            case types.MethodType():
                return [item.__func__, item.__self__]
            case types.CodeType():
                steps = (  # Python 3.11 leaves the names of keywords out of `argval`.
                    (step.opname, item.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval)
                    for step in dis.get_instructions(item)
                    if step.opname != "NOP"
                )
                return [item.co_varnames, item.co_exceptiontable, *steps]
            case property():
                return [item.fget]
            case functools.cached_property():
                return [item.func]
            case set() | frozenset():
                return ["set", *sorted(item, key=repr)]
            case _ if type(item) in (tuple, list):
                return [type(item).__name__, *item]
            case _ if type(item) in (dict, types.MappingProxyType):
                return ["dict", *item.items()]
        return _state(item)

    def _is_users(self, name: str, file: str | None) -> bool:
        package = name.partition(".")[0]
        if package == "hsjax":
            return False
        if package == "__main__" or package in self._own_packages:
            return True
        file = file or getattr(sys.modules.get(package), "__file__", None)
        return not _is_installed(file) if file else package not in sys.stdlib_module_names

    def _is_users_module(self, module: Any) -> bool:
        is_module = isinstance(module, types.ModuleType)
        return is_module and self._is_users(module.__name__, vars(module).get("__file__"))

    def _is_users_function(self, item: Any) -> bool:
        scope = item.__globals__ if isinstance(item, types.FunctionType) else None
        return scope is not None and self._is_users(scope.get("__name__", ""), scope.get("__file__"))

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, cells = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # It is not set yet.
                cells[name] = cell.cell_contents
        if not self._is_users_function(function):
            wrapped = getattr(function, "__wrapped__", None)  # A decorator's other cells may hold its caches.
            held = (value for value in cells.values() if wrapped is None or type(value) in _PLAIN)
            # `__module__` would be that of the wrapped function, which differs between a script and its import.
            return [function.__globals__.get("__name__"), code.co_qualname, wrapped, *held]
        self.has_met_user_code = True
        read, changed = _names([code])
        values = {name: function.__globals__[name] for name in sorted(read | changed) if name in function.__globals__}
        used = (_without_tallies(scope, changed - read) for scope in (values, cells, vars(function)))
        self._read, self._changed = self._read | read, self._changed | changed
        return [code, function.__defaults__, function.__kwdefaults__, *used, *self._imports(function)]

    def _imports(self, function: types.FunctionType) -> Iterator[types.ModuleType]:
        """Yields the user's modules that a function imports in its body, whether or not it has run yet."""
        for steps in _instructions([function.__code__]):
            for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
                if step.opname != "IMPORT_NAME":
                    continue
                with contextlib.suppress(Exception):  # If it matters, the function itself will raise it.
                    package = function.__globals__.get("__package__")
                    name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                    top = importlib.util.find_spec(name.partition(".")[0])
                    if top and self._is_users(name, top.origin if top.has_location else None):
                        yield __import__(name, fromlist=names.argval or ())

    def _class(self, kind: type) -> list[Any]:
        methods = list(filter(self._is_users_function, vars(kind).values()))
        module = sys.modules.get(kind.__module__)
        if kind.__module__ in ("builtins", "abc"):  # So is a class that `exec` made.
            is_users = bool(methods)
        else:
            is_users = module is None or self._is_users_module(module)
        if not is_users:
            return [kind.__module__, kind.__qualname__]
        self.has_met_user_code = True
        read, changed = _names(method.__code__ for method in methods)
        members = {
            name: value
            for name, value in sorted(vars(kind).items())
            if name != "_abc_impl" and (not name.startswith("__") or callable(value))
        }
        return [kind.__name__, *kind.__bases__, *_without_tallies(members, changed - read)]


def _state(item: Any) -> list[Any]:
    """Returns an array's content, what a decorator wraps, or what `pickle` would store. Failing that, the type."""
    with contextlib.suppress(Exception):  # Any object may come, and each refuses in its own way.
        if hasattr(type(item), "__dlpack__"):
            array = np.asarray(item.detach() if hasattr(item, "detach") else item)
            content = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
            return [str(array.dtype), array.shape, content]
    with contextlib.suppress(Exception):
        if callable(item) and hasattr(item, "__wrapped__") or isinstance(item, classmethod):
            return [type(item), item.__wrapped__]
    with contextlib.suppress(Exception):
        reduce = copyreg.dispatch_table.get(type(item))
        reduced = reduce(item) if reduce else item.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [type(item), reduced]
        return [type(item), *reduced[1:3], *(list(items or ()) for items in reduced[3:5])]
    return [type(item)]


def _instructions(codes: Iterable[types.CodeType]) -> Iterator[list[dis.Instruction]]:
    """Yields the instructions of each piece of code, and of the functions and comprehensions within it."""
    for code in codes:
        yield [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        yield from _instructions(value for value in code.co_consts if isinstance(value, types.CodeType))


def _names(codes: Iterable[types.CodeType]) -> tuple[set[str], set[str]]:
    """Returns the names that code reads, and those that it loads to change, as in `n += 1` or `calls.append(x)`."""
    read: set[str] = set()
    changed: set[str] = set()
    for steps in _instructions(codes):
        targets = {_start(step) for step in steps if step.opname in _STORES} - {None}
        for step, following in zip(steps, steps[1:], strict=False):
            if step.opname in _LOADS:
                is_added_to = following.opname in ("LOAD_ATTR", "LOAD_METHOD") and following.argval in _ADDS
                (changed if is_added_to or _start(step) in targets else read).add(step.argval)
    return read, changed


def _start(step: dis.Instruction) -> tuple[int | None, int] | None:
    place = step.positions
    return None if place is None or place.col_offset is None else (place.lineno, place.col_offset)


def _without_tallies(values: Mapping[str, Any], unread: set[str]) -> list[tuple[str, Any]]:
    return [(name, value) for name, value in values.items() if not (name in unread and isinstance(value, _TALLIES))]


def _package_of(item: object) -> str:
    return (getattr(item, "__module__", None) or type(item).__module__).partition(".")[0]


@functools.cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    return path.is_relative_to(sysconfig.get_path("stdlib")) or bool({"site-packages", "dist-packages"} & {*path.parts})
