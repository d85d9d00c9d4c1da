"""A digest of the user's code that is imported where it lies, as a package is, and so is in no job's key."""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from dtmec_ray.user_code.plugins import Plugin

# Their versions are in versions.json, and an upgrade must not lock a folder.
_OURS = {"dtmec_ray", "ray", "torch", "gymnasium", "pettingzoo"}
_INSTALLED = {"site-packages", "dist-packages"}


def package_digest(plugin: Plugin) -> str:
    """Of the plugin's module and all that it imports from its own package, or from any that is not a library.

    Empty if there is no such code. Nothing is imported to find out.
    """
    carried = dict(plugin.sources)
    root = plugin.reference.partition(":")[0]
    if ":" not in plugin.reference:
        return ""  # A Gymnasium id that the caller has registered.
    sources: dict[str, bytes] = {}
    seen = set(carried)
    waiting = list(_with_parents(root))
    for source in carried.values():
        waiting += _imports(source.encode(), "")
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in _OURS or top in sys.stdlib_module_names:
            continue
        seen.add(name)
        spec = _spec(name)
        path = Path(spec.origin) if spec and spec.origin and spec.has_location else None
        if spec and path and path.is_file() and (top == root.partition(".")[0] or not _INSTALLED & set(path.parts)):
            sources[name] = path.read_bytes().replace(b"\r\n", b"\n")
            package = name if spec.submodule_search_locations else name.rpartition(".")[0]
            waiting += _imports(sources[name], package) if path.suffix == ".py" else []
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:12] if sources else ""


def _spec(name: str) -> ModuleSpec | None:
    parent, _, last = name.rpartition(".")
    if parent:
        outer = _spec(parent)
        places = outer and outer.submodule_search_locations
        return PathFinder.find_spec(last, list(places)) if places else None
    try:
        return importlib.util.find_spec(name)
    except ValueError:  # A module that was made in memory.
        return None


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Every name that may be a module which this source imports."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # Importing it will say what is wrong.
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _with_parents(alias.name)
        elif isinstance(node, ast.ImportFrom):
            outer = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            base = ".".join(filter(None, (*outer, node.module)))
            for alias in node.names if base else ():
                yield from _with_parents(f"{base}.{alias.name}")


def _with_parents(name: str) -> Iterator[str]:
    parts = name.split(".")
    for count in range(1, len(parts) + 1):
        yield ".".join(parts[:count])
