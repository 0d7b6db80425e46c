"""The one way in which recursions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache the machine code.

    There is no fast-math: reordered sums would make results depend on how the input is cut into blocks.
    """
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def inlined(function: _Function) -> _Function:
    """A piece of a kernel, compiled into each caller so that the loops around it can be vectorised."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))
