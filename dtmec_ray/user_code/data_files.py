"""The data files on which a piece of work depends. They are known only after it has run, so it stores their hashes."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dtmec_ray.user_code.importing import forget_modules
from dtmec_ray.user_code.live_classes import new_generation
from dtmec_ray.user_code.location import on_this_node
from dtmec_ray.user_code.plugins import Plugin
from dtmec_ray.user_code.reads import digest_of, forget_reads

_loaded_for: Any = None


class DataFile(NamedTuple):
    reference: str  # The class that read it.
    name: str  # Relative to that class's folder, so that the project may move.
    path: str  # The whole path, for a file outside that folder.
    digest: str


def import_again(plugins: Sequence[Plugin], purpose: Any = None) -> None:
    """Unload the user's modules, since a global may cache a file and hide a read. An equal `purpose` keeps them."""
    global _loaded_for
    if purpose is None or purpose != _loaded_for:
        new_generation()
        for plugin in plugins:
            forget_modules(plugin.location)
            if plugin.location.folder or plugin.packed:
                forget_reads(plugin.location)
    _loaded_for = purpose


def data_files(plugins: Iterable[Plugin]) -> list[DataFile]:
    """The data files that the classes have read since `import_again`."""
    found = set()
    for plugin in plugins:
        for path, digest in plugin.data_files().items():
            outside = "" if path.is_relative_to(plugin.location.base) else str(path)
            found.add(DataFile(plugin.reference, plugin.name_of(path), outside, digest))
    return sorted(found)


def overwritten_files(plugins: Iterable[Plugin]) -> list[str]:
    """The files that a learner's code names and has changed. The audit hook does not see `torch.save` write."""
    names = set()
    for plugin in plugins:
        for path, digest in plugin.unseen_reads.items():
            if digest_of(on_this_node(path)) != digest:
                names.add(plugin.name_of(path))
    return sorted(names)


class PresentData:
    """The data files as one run sees them. Each is hashed once, so a later edit does not affect this run."""

    def __init__(self, plugins: Sequence[Plugin]) -> None:
        self._plugins = {plugin.reference: plugin for plugin in plugins}
        self.digests = {path: digest for plugin in plugins for path, digest in plugin.data_files().items()}

    def matches(self, file: DataFile) -> bool:
        """Whether the file still has the content that the stored work has read."""
        path = self._plugins[file.reference].path_of(file.name)
        if file.path and not path.exists():
            path = Path(file.path)
        if path not in self.digests and (digest := digest_of(path)):
            self.digests[path] = digest
        return self.digests.get(path) == file.digest
