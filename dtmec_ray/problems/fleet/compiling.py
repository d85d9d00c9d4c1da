"""Compiling with Numba. Importing it takes half a second, so modules that use this are imported only when needed."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

from dtmec_ray.problems.offloading import physics

_Kernel = TypeVar("_Kernel", bound=Callable[..., Any])
# Numba's cache notices an edit to a function's own file alone. These files are compiled into the functions of others.
_CALLED = (Path(physics.__file__), Path(__file__).parent / "costs" / "task_run.py")
_VERSION = hashlib.sha256(b"".join(path.read_bytes() for path in _CALLED)).hexdigest()[:8]


def compiled(*fastmath: str) -> Callable[[_Kernel], _Kernel]:
    """Compile with a cache on disk. If no folder is writable, each process compiles again."""

    def compile_(function: _Kernel) -> _Kernel:
        function.__qualname__ += f"_{_VERSION}"  # The cache's files are named after it.
        options: dict[str, Any] = {"fastmath": set(fastmath) or False, "error_model": "numpy"}
        try:
            return cast(_Kernel, njit(cache=True, **options)(function))
        except RuntimeError:
            return cast(_Kernel, njit(**options)(function))

    return compile_


def inner(function: _Kernel) -> _Kernel:
    """Compile a function that only compiled functions call. It is cached as a part of them."""
    return cast(_Kernel, njit(error_model="numpy")(function))
