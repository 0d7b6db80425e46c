"""The one way in which recursions are compiled."""

import hashlib
import inspect
import logging
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_IMPORT = re.compile(r"^from (stagewatch[\w.]+) import (\w+(?:, \w+)*)?", re.MULTILINE)


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache the machine code.

    There is no fast-math: reordered sums would make results depend on how the input is cut into blocks.
    Keep comprehensions out of a kernel that writes to arrays from a tuple: numba can then drop the writes as dead.
    Prefer loops to numpy's functions and to assigning an array to a slice, which can take seconds to compile.
    """
    # numba's cache goes by the name, and would miss a change to a helper or a constant in another file.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    compile_ = partial(numba.njit, function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return cast(_Function, compile_(cache=True))
    except RuntimeError:  # numba can write neither beside the source nor in the user's cache folder
        _warn_of_no_cache()
        return cast(_Function, compile_(cache=False))


def inner(function: _Function) -> _Function:
    """A function for kernels to call. It compiles sooner than a kernel, and called from Python it is plain Python."""
    return cast(_Function, register_jitable(error_model="numpy")(function))


def leaf(function: _Function) -> _Function:
    """An `inner` that makes and returns no array. It counts no references, which can cost more than a short loop."""
    return cast(_Function, register_jitable(error_model="numpy", _nrt=False)(function))


def inlined(function: _Function) -> _Function:
    """A piece of a kernel, compiled into each caller so that the loops around it can be vectorised."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


@inner
def clip(value: float, most: float) -> float:
    """Within `most` of zero. It keeps a NaN, and unlike `min` and `max` lets a loop be vectorised."""
    return most if value > most else -most if value < -most else value


@inner
def line_of(row: int, lines: int) -> int:
    """A state's first axis is its lines. All rows belong to a single line, and otherwise each line has one."""
    return row if lines > 1 else 0


@cache
def _source_digest(module: str) -> str:
    """Of a module's source, and of all of ours that it imports, however indirectly."""
    source = inspect.getsource(sys.modules[module])
    imported = [
        f"{parent}.{name}" if f"{parent}.{name}" in sys.modules else parent
        for parent, names in _IMPORT.findall(source)
        for name in names.split(", ")
    ]
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:8]


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning("Every start compiles anew; set NUMBA_CACHE_DIR to a folder that is writable.")
