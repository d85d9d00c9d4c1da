"""A report is made to be shared, so it names files without the folders of the user's machine."""

import re
from collections.abc import Mapping
from pathlib import PurePath, PurePosixPath, PureWindowsPath
from typing import Any

import pandas as pd

from dtmec_ray.studies.jobs import SWEPT
from dtmec_ray.user_code.plugins import strings_in

_FOLDERS = re.compile(r"(?<![\w.:/\\}>)\]])(?:[A-Za-z]:)?[/\\](?:[^\s/\\:]+[/\\])+")


class ShortPaths:
    """Shortens each absolute path in a study's `config` to the shortest ending that is still unique."""

    def __init__(self, config: Any) -> None:
        paths = {text: path for text in strings_in(config) if (path := _absolute(text))}
        self._short = {text: _shortest(path, set(paths.values())) for text, path in paths.items()}

    def in_value(self, value: Any) -> Any:
        """Shorten the paths in a string, or anywhere in a list or a mapping."""
        if isinstance(value, Mapping):
            return {key: self.in_value(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [self.in_value(inner) for inner in value]
        for text in sorted(self._short, key=len, reverse=True) if isinstance(value, str) else ():
            value = value.replace(text, self._short[text])
        return value

    def in_message(self, message: str) -> str:
        """A message may name further files, such as those in a folder of traces."""
        return _FOLDERS.sub("", self.in_value(message))

    def in_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """Shorten the paths in the values of a table's swept keys."""
        keys = [str(key) for key in table if str(key).startswith(SWEPT) and table[key].dtype.kind not in "if"]
        return table.assign(**{key: table[key].map(self.in_value) for key in keys if self._short})


def _absolute(text: str) -> PurePath | None:
    """The string as an absolute path of any operating system; None if it is not one."""
    paths = (PurePosixPath(text), PureWindowsPath(text))
    return next((path for path in paths if path.is_absolute() and len(path.parts) > 2), None)


def _shortest(path: PurePath, every: set[PurePath]) -> str:
    count = 1
    while any(other.parts[-count:] == path.parts[-count:] for other in every - {path}):
        count += 1
    return "/".join(path.parts[-count:])
