"""What can be learned from a user's source files without running them."""

import ast
import hashlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

# Their versions are in versions.json, and an upgrade must not cause any training.
OUR_PACKAGES = {"dtmec_ray", "ray", "torch", "gymnasium", "pettingzoo"}
_INSTALLED = {"site-packages", "dist-packages"}
_LONGEST_NAME = 200


@dataclass(frozen=True)
class SourceFile:
    """A module of the user's, as it was when the study was read."""

    module: str
    path: Path
    content: bytes

    @property
    def is_package(self) -> bool:
        return self.path.stem == "__init__"

    @property
    def is_python(self) -> bool:
        return self.path.suffix == ".py"

    @property
    def name(self) -> str:
        """Its path relative to the folder that holds its package."""
        depth = self.module.count(".") + 1 + self.is_package
        return "/".join(self.path.parts[-depth:])


def is_installed(path: Path) -> bool:
    return not _INSTALLED.isdisjoint(path.parts)


def find_module(name: str, folders: Sequence[Path]) -> ModuleSpec | None:
    """Find a module as `import` would with `folders` first, but without importing anything."""
    parent, _, last = name.rpartition(".")
    if parent:
        outer = find_module(parent, folders)
        places = outer and outer.submodule_search_locations
        return PathFinder.find_spec(last, list(places)) if places else None
    if spec := PathFinder.find_spec(name, [*map(str, folders), *sys.path]):
        if spec.submodule_search_locations is not None:
            # Otherwise the list would change with sys.path.
            spec.submodule_search_locations = list(spec.submodule_search_locations)
        return spec
    try:
        return importlib.util.find_spec(name)
    except ValueError:  # A module that was made in memory.
        return None


def imported_files(root: str, folders: Sequence[Path]) -> tuple[SourceFile, ...]:
    """The module `root`, and all that it imports from its own package or from any that is not a library."""
    files: dict[str, SourceFile] = {}
    seen = set()
    waiting = list(with_parents(root))
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if name in seen or top in OUR_PACKAGES or top in sys.stdlib_module_names:
            continue
        seen.add(name)
        spec = find_module(name, folders)
        if spec is None or spec.origin is None or not spec.has_location:
            continue
        path = Path(spec.origin).absolute()
        if path.is_file() and (top == root.partition(".")[0] or not is_installed(path)):
            files[name] = SourceFile(name, path, path.read_bytes().replace(b"\r\n", b"\n"))
            waiting += imported_names(files[name])
    return tuple(files[name] for name in sorted(files))


def imported_names(file: SourceFile) -> Iterator[str]:
    """Every name that may be a module which this file imports."""
    package = file.module if file.is_package else file.module.rpartition(".")[0]
    for node in syntax_nodes(file):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from with_parents(alias.name)
        elif isinstance(node, ast.ImportFrom):
            outer = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            base = ".".join(filter(None, (*outer, node.module)))
            for alias in node.names if base else ():
                yield from with_parents(f"{base}.{alias.name}")


def with_parents(name: str) -> Iterator[str]:
    parts = name.split(".")
    for count in range(1, len(parts) + 1):
        yield ".".join(parts[:count])


def syntax_nodes(file: SourceFile) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(file.content))) if file.is_python else []
    except (SyntaxError, ValueError):
        return []  # Importing it will say what is wrong.


def short_strings(file: SourceFile) -> Iterator[str]:
    """The file's strings that could name a file. Each field of an f-string becomes a *."""
    for node in syntax_nodes(file):
        text = ""
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            text = node.value
        elif isinstance(node, ast.JoinedStr):
            text = "".join(str(part.value) if isinstance(part, ast.Constant) else "*" for part in node.values)
        if 0 < len(text) < _LONGEST_NAME and text.isprintable():
            yield text


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else node

    def visit_Pass(self, node: ast.Pass) -> None:
        return None


@lru_cache(maxsize=1024)
def code_hash(source: bytes) -> str:
    """A hash that is equal for sources that differ only in comments, docstrings and formatting."""
    try:
        code = ast.unparse(_WithoutDocstrings().visit(ast.parse(source))).encode(errors="replace")
    except (SyntaxError, ValueError, RecursionError):
        code = source.strip()
    return hashlib.sha256(code).hexdigest()[:16]
