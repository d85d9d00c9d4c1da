"""Refusing a module's constant that the caller has changed in Python. A study imports the module from its file."""

import argparse
import ast
import dataclasses
import importlib.util
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.user_code.importing import ModuleSet, callers_module, import_from
from dtmec_ray.user_code.location import CodeLocation
from dtmec_ray.user_code.sources import is_installed, syntax_nodes

_SCALARS = (str, bytes, int, float, complex, type(None), np.generic)
_MOST_DEPTH = 3
_PYC_TIME = slice(8, 12)  # In a .pyc file: when its source was last changed.


def require_unchanged_constants(location: CodeLocation) -> None:
    """Compare the caller's modules with their files. Variables that functions assign, or random ones, are skipped."""
    own = [file for file in location.files if file.is_python and not is_installed(file.path)]
    held = {file.module: module for file in own if (module := callers_module(file.module, file.path))}
    if not held or location.folder is None or any(map(_was_edited_since_its_import, held.values())):
        return
    now = {name: value for module in held.values() for name, value in _values(module)}
    assigned = {name for file in own for name in _assigned_in_functions(syntax_nodes(file))}
    first = _values_in_files(location, seed=1)
    changed = [name for name in first if now.get(name, first[name]) != first[name]]
    changed = [name for name in changed if assigned.isdisjoint(name.split(".")[1:]) and first[name] not in ("[]", "{}")]
    second = _values_in_files(location, seed=2) if changed else {}
    for name in changed:
        if second.get(name) == first[name]:
            raise InputError(
                f"{name} is {now[name]:.40} here, and {first[name]:.40} in its file, from which a study imports it. "
                "Edit the file, or make it an argument of your class and pass it in args"
            )


def _values_in_files(location: CodeLocation, seed: int) -> dict[str, str]:
    with ModuleSet([location]):
        try:
            import_from(location, seed)
        except (Exception, SystemExit):  # Loading the class says what is wrong.
            return {}
        modules = [sys.modules[file.module] for file in location.files if file.module in sys.modules]
        return {name: value for module in modules for name, value in _values(module)}


def _values(owner: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, str]]:
    """The plain data in a module, its classes and its config objects, as strings by dotted name."""
    prefix = prefix or owner.__name__
    for name, value in vars(owner).items():
        if name.startswith("__"):
            continue
        if _is_plain(value):
            yield f"{prefix}.{name}", repr(value.tolist() if isinstance(value, np.ndarray) else value)
        elif depth < _MOST_DEPTH and _holds_settings(value, prefix):
            yield from _values(value, f"{prefix}.{name}", depth + 1)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _SCALARS) or (isinstance(value, np.ndarray) and value.dtype != object)


def _holds_settings(value: Any, prefix: str) -> bool:
    if isinstance(value, type):
        return prefix.startswith(str(value.__module__))
    is_own = prefix.startswith(str(type(value).__module__)) and not callable(getattr(value, "reset", None))
    is_record = isinstance(value, argparse.Namespace | SimpleNamespace) or dataclasses.is_dataclass(value)
    return hasattr(value, "__dict__") and (is_record or is_own)


def _assigned_in_functions(nodes: list[ast.AST]) -> Iterator[str]:
    for function in (node for node in nodes if isinstance(node, ast.FunctionDef)):
        for node in ast.walk(function):
            if isinstance(node, ast.Global):
                yield from node.names
            elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
                target: ast.AST = node
                while isinstance(target, ast.Subscript):
                    target = target.value
                if isinstance(target, ast.Name):
                    yield target.id
                elif isinstance(target, ast.Attribute) and ast.unparse(target.value) != "self":
                    yield target.attr


def _was_edited_since_its_import(module: ModuleType) -> bool:
    """If so, the file is used, as by the command. Python's bytecode cache shows which version was imported."""
    cache = Path(importlib.util.cache_from_source(str(module.__file__)))
    if not cache.exists():
        return False
    imported_s = int.from_bytes(cache.read_bytes()[_PYC_TIME], "little")
    return imported_s != int(os.stat(str(module.__file__)).st_mtime) & 0xFFFFFFFF
