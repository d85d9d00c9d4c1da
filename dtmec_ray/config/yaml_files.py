"""YAML with the scalars of version 1.2, no duplicate keys, and bounded size."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from dtmec_ray import limits
from dtmec_ray.config.text import decode, read_unpacked, require_ascii
from dtmec_ray.errors import InputError

# YAML 1.1 reads 1e-3 as a string, 010 as eight, 1:30 as ninety and `no` as false.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9][0-9_]{0,24}",
    "float": r"[-+]?(\.[0-9]+|[0-9][0-9_]*(\.[0-9]*)?)([eE][-+]?[0-9]+)?"
    r"|[-+]?\.(inf|Inf|INF)|\.(nan|NaN|NAN)",
    "merge": r"<<",
}
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


for _name, _pattern in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(_TAG + _name, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


@dataclass(frozen=True)
class Source:
    """Where a document came from, so that an error can name the file and the line."""

    name: str
    lines: dict[str, int] = field(default_factory=dict)

    def place(self, key: str) -> str:
        """The file, and the line of the dotted `key` if the file has it."""
        return f"{self.name}, line {self.lines[key]}" if key in self.lines else self.name


def read_yaml(path: Path) -> tuple[dict[str, Any], Source]:
    """The mapping that a YAML file holds."""
    source = Source(str(path))
    text, code_page = decode(read_unpacked(path, limits.MAX_YAML_BYTES), path)
    data = parse_yaml(text, source)
    if code_page:
        # Comments are not tokens, so they may be in any language.
        for token in yaml.scan(text, _Loader):
            require_ascii(text, token.start_mark.index, token.end_mark.index, path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: expected lines of the form `key: value`")
    return data, source


def parse_yaml(text: str, source: Source) -> Any:
    """Parse one document and record the line of each key in `source`."""
    try:
        _check_size(yaml.parse(text, _Loader), source.name)
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _index_keys(root, source)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source.name}{line}: not valid YAML: {error.problem}") from error
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{source.name}: not valid YAML: {error}") from error


def dump_yaml(data: Any, *, inline: bool = False) -> str:
    """YAML that `parse_yaml` reads back as `data`."""
    if inline:
        return yaml.dump([data], None, _Dumper, default_flow_style=True, sort_keys=False, width=1 << 20)[1:-2]
    return yaml.dump(data, None, _Dumper, default_flow_style=None, sort_keys=False, allow_unicode=True)


def _check_size(events: Iterable[yaml.Event], name: str) -> None:
    depth = 0
    aliases = 0
    for event in events:
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > limits.MAX_YAML_DEPTH:
            raise InputError(f"{name}: nested deeper than the limit of {limits.MAX_YAML_DEPTH}")
        if aliases > limits.MAX_YAML_ALIASES:
            raise InputError(f"{name}: more aliases than the limit of {limits.MAX_YAML_ALIASES}")


def _index_keys(root: yaml.Node, source: Source) -> None:
    """Record the line of each key. Aliases are expanded, so this also catches loops and YAML bombs."""
    stack: list[tuple[yaml.Node, str, int]] = [(root, "", 0)]
    for _ in range(limits.MAX_YAML_VALUES):
        if not stack:
            return
        node, prefix, depth = stack.pop()
        if depth > limits.MAX_YAML_DEPTH:
            raise InputError(f"{source.name}: aliases nest deeper than the limit of {limits.MAX_YAML_DEPTH}")
        if isinstance(node, yaml.SequenceNode):
            stack.extend((item, f"{prefix}{i}.", depth + 1) for i, item in enumerate(node.value))
        elif isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                line = key.start_mark.line + 1
                if not isinstance(key, yaml.ScalarNode):
                    raise InputError(f"{source.name}, line {line}: a key must be a plain name")
                if key.value in seen:
                    raise InputError(f"{source.name}, line {line}: duplicate key '{key.value}'")
                seen.add(key.value)
                if key.tag != _TAG + "merge":
                    key.tag = _TAG + "str"
                source.lines[prefix + key.value] = line
                stack.append((value, f"{prefix}{key.value}.", depth + 1))
    raise InputError(f"{source.name}: more values than the limit of {limits.MAX_YAML_VALUES}, aliases expanded")


def shown_value(value: Any) -> Any:
    """A swept value as a number or a string. An empty string gets quotes, since an empty cell means no value."""
    if value == "":
        return '""'
    return value if type(value) in (int, float, str) else dump_yaml(value, inline=True)
