"""Config sections, their field types, and errors that name the key."""

import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Self, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    create_model,
    model_validator,
)
from pydantic_core import PydanticCustomError, PydanticKnownError

from dtmec_ray.config.units import parse_quantity
from dtmec_ray.config.yaml_files import Source, parse_yaml
from dtmec_ray.errors import InputError

_LARGEST_INTEGER = 2**31 - 1


def quantity(unit: str) -> BeforeValidator:
    """Let a numeric field accept a string with a unit, and refuse `true` in place of 1."""

    def convert(value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(f"expected a number, not {str(value).lower()}")
        return parse_quantity(value, unit) if isinstance(value, str) else value

    return BeforeValidator(convert)


def _at_least(least: int) -> AfterValidator:
    def check(value: int) -> int:
        if value < least:
            raise PydanticKnownError("greater_than_equal", {"ge": least})
        if value > _LARGEST_INTEGER:
            raise PydanticKnownError("less_than_equal", {"le": _LARGEST_INTEGER})
        return value

    return AfterValidator(check)


Number = Annotated[float, quantity("")]
# Field(ge=, le=) is not used here, since it would replace the tighter bounds that a key declares.
Whole = Annotated[int, _at_least(0), quantity("")]
Count = Annotated[int, _at_least(1), quantity("")]
Hertz = Annotated[float, quantity("Hz")]
Watts = Annotated[float, quantity("W")]
Joules = Annotated[float, quantity("J")]
Seconds = Annotated[float, quantity("s")]
Metres = Annotated[float, quantity("m")]
Speed = Annotated[float, quantity("m/s")]


def suggestion(name: str, known: Iterable[str]) -> str:
    """A hint for an error message: the nearest known name, or else the list of choices."""
    names = list(known)
    wanted = name.lower().replace("-", "_").replace(" ", "_")
    close = [n for n in names if n.endswith("." + wanted)] or difflib.get_close_matches(wanted, names, n=1)
    close = close or [n for n in names if len(wanted) > 3 and wanted in n]
    if close:
        return f"did you mean '{close[0]}'?"
    return f"expected one of: {', '.join(names)}" if len(names) < 25 else "`dtmec config` lists the keys"


class Section(BaseModel):
    """An immutable group of config keys in which every number is finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    # Keys that users may know from another problem, each with the reason why it does not exist here.
    foreign_keys: ClassVar[dict[str, str]] = {}
    # The mappings in this section whose keys contain dots, such as a sweep.
    dotted_mappings: ClassVar[tuple[str, ...]] = ()
    # The keys that a section had when it was first stored or hashed, for `stored_fields`.
    first_fields: ClassVar[tuple[str, ...]] = ()

    def stored_fields(self) -> dict[str, Any]:
        """The keys of the first format, and later keys where they are set. So a default must never change."""
        every = self.model_dump()
        return {key: every[key] for key in (*self.first_fields, *self.model_dump(exclude_defaults=True))}

    @classmethod
    def nearby_keys(cls) -> list[str]:
        """Names to suggest for an unknown key."""
        return list(cls.model_fields)

    @classmethod
    def with_key(cls, keys: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
        """A copy of this section's unchecked `keys`, with a dotted key set."""
        field, *inner = cls.split_key(key, value)
        if not inner:
            return {**keys, field: value}
        changed = {**keys, field: cls.long_form(field, keys.get(field))}
        mapping = changed
        for name in (field, *inner[:-1]):
            given = mapping.get(name)
            mapping[name] = dict(given) if isinstance(given, Mapping) else {}
            mapping = mapping[name]
        mapping[inner[-1]] = value
        return changed

    @classmethod
    def split_key(cls, key: str, value: Any) -> list[str]:
        """The names along a dotted key. The keys of `dotted_mappings` keep their own dots."""
        for mapping in cls.dotted_mappings:
            if key.startswith(f"{mapping}."):
                return [*mapping.split("."), key.removeprefix(f"{mapping}.")]
        return key.split(".")

    @classmethod
    def long_form(cls, field: str, given: Any) -> Any:
        """The mapping that a field's short form stands for, so that one of its inner keys can be set."""
        return given

    @classmethod
    def only(cls, field: str) -> type["Section"]:
        """A section that holds this one field, free of the rules that tie it to others."""
        return _one_field(cls, field)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                cause = cls.foreign_keys.get(key) or f"unknown key; {suggestion(str(key), cls.nearby_keys())}"
                raise PydanticCustomError("unknown_key", "{cause}", {"key": str(key), "cause": cause})
        return data


@functools.cache
def _one_field(section: type[Section], field: str) -> type[Section]:
    info = section.model_fields[field]
    fields: dict[str, Any] = {field: (info.annotation, info)}
    return create_model(section.__name__, __base__=Section, **fields)


SectionT = TypeVar("SectionT", bound=Section)


def validate(section: type[SectionT], data: Any, source: Source, prefix: str = "", context: Any = None) -> SectionT:
    """Build `section` from `data`, or raise one line per fault with file, line and key."""
    try:
        return section.model_validate(data, context=context)
    except ValidationError as error:
        lines = []
        faults = error.errors()
        # A list whose entries were refused is also reported as too short. That second error is dropped.
        inner = {fault["loc"][:-depth] for fault in faults for depth in (1, 2)}
        for fault in [f for f in faults if f["type"] != "too_short" or f["loc"] not in inner][:5]:
            parts = [str(part) for part in fault["loc"] if not str(part).startswith("<")]
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "unknown_key":
                parts.append(fault["ctx"]["key"])
            elif fault["type"] == "model_type":
                message = "expected lines of the form `key: value`"
            elif fault["type"] not in ("value_error", "missing"):
                message += f", not {fault['input']!r:.60}"
            key = ".".join([prefix, *parts] if prefix else parts)
            lines.append(": ".join(filter(None, (source.place(key), key, message))))
        raise InputError("\n".join(lines)) from None


def check_format(data: Mapping[str, Any], newest: int, name: str) -> None:
    """Refuse a file that a later release wrote."""
    version = data.get("format", newest)
    if type(version) is not int or version < 1:
        raise InputError(f"{name}: format: expected a version number, not {version!r:.40}")
    if version > newest:
        raise InputError(f"{name}: format {version} is newer than this release reads ({newest}); upgrade dtmec-ray")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` arguments as a mapping; each value is YAML."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: expected KEY=VALUE")
        values[key.strip()] = parse_yaml(value, Source(f"--set {key}"))
    return values


def tuples_as_lists(value: Any) -> Any:
    """Nested data with lists in place of tuples, as it would come from a YAML file."""
    if isinstance(value, dict):
        return {key: tuples_as_lists(inner) for key, inner in value.items()}
    return [tuples_as_lists(inner) for inner in value] if isinstance(value, list | tuple) else value


class Domain(Section):
    """The distribution from which random search, or a scenario's `vary`, samples one key."""

    uniform: tuple[Number, Number] | None = None
    loguniform: tuple[Annotated[Number, Field(gt=0)], Number] | None = None
    randint: tuple[Whole, Whole] | None = None
    choice: tuple[Any, ...] | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        given = self.model_dump(exclude_none=True)
        if len(given) != 1:
            raise ValueError("give one of uniform, loguniform, randint or choice")
        if any(kind != "choice" and low_high[0] >= low_high[1] for kind, low_high in given.items()):
            raise ValueError("expected [low, high] with low < high")
        return self

    def draw(self, rng: np.random.Generator) -> Any:
        """Sample a value, exactly as Tune's domain of the same name does."""
        if self.uniform:
            return float(rng.uniform(*self.uniform))
        if self.loguniform:
            low, high = map(np.log, self.loguniform)
            return float(np.exp(rng.uniform(low, high, size=1))[0])
        if self.randint:
            return int(rng.integers(*self.randint))
        choices = self.choice or ()
        return choices[rng.integers(len(choices))]
