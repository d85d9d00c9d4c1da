"""Gymnasium's spaces: converting, inferring, checking against and storing them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from dtmec_ray.arrays import Floats
from dtmec_ray.errors import InputError


def as_gymnasium_space(space: Any, kind: str) -> Any:
    """Convert an old Gym space or a user's subclass into Gymnasium's own, which any process can unpickle."""
    bases = {base.__name__ for base in type(space).__mro__}
    is_plain = type(space).__module__.startswith("gymnasium") and bases.isdisjoint(("Tuple", "Dict"))
    if space is None or is_plain:
        return space
    if "Box" in bases:
        return spaces.Box(space.low, space.high, dtype=space.dtype)
    if "Discrete" in bases:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "MultiDiscrete" in bases and hasattr(space, "nvec"):
        return spaces.MultiDiscrete(space.nvec, start=getattr(space, "start", None))
    if "MultiBinary" in bases:
        return spaces.MultiBinary(space.n)
    if "Tuple" in bases:
        return spaces.Tuple([as_gymnasium_space(inner, kind) for inner in space.spaces])
    if "Dict" in bases:
        return spaces.Dict([(key, as_gymnasium_space(inner, kind)) for key, inner in space.spaces.items()])
    if isinstance(space, spaces.Space):
        return space
    raise InputError(f"its {kind} is {space!r:.60}, and not one of gymnasium.spaces")


def space_like(observation: Any) -> spaces.Space[Any]:
    """Infer an unbounded space from an observation, for an env that declares none."""
    if isinstance(observation, Mapping):
        return spaces.Dict({key: space_like(inner) for key, inner in observation.items()})
    try:
        return spaces.Box(-np.inf, np.inf, np.asarray(observation, np.float64).shape, np.float64)
    except (ValueError, TypeError):
        if isinstance(observation, tuple | list):
            return spaces.Tuple([space_like(inner) for inner in observation])
        raise InputError(f"it has no observation_space, and {observation!r:.60} is not made of numbers") from None


def outside(space: spaces.Space[Any], value: Any, place: str) -> str:
    """Describe how the value at `place` is outside the space; an empty string if it is inside.

    A value may have another type than the space states, and be off by that type's rounding.
    """
    if isinstance(space, spaces.Dict) and isinstance(value, Mapping) and value.keys() >= space.keys():
        faults = (outside(inner, value[key], f"{place}['{key}']") for key, inner in space.items())
        return next(filter(None, faults), "")
    if isinstance(space, spaces.Tuple) and isinstance(value, tuple | list) and len(value) == len(space):
        faults = (outside(inner, value[index], f"{place}[{index}]") for index, inner in enumerate(space))
        return next(filter(None, faults), "")
    wrong_kind = f"{place} is {value!r:.60}, and its space {space}"
    bounds = _bounds(space)
    if bounds is None:
        return "" if space.contains(value) else wrong_kind
    low, high = bounds
    try:
        flat = np.asarray(value, np.float64).ravel()
    except (ValueError, TypeError, RuntimeError):
        return wrong_kind
    is_discrete = not isinstance(space, spaces.Box)
    if len(flat) != len(low) or (is_discrete and (flat != flat.round()).any()):
        return wrong_kind
    slack = 1e-6 * np.maximum(np.abs(flat), 1)
    inside = (flat >= low - slack) & (flat <= high + slack) & np.isfinite(flat)
    if inside.all():
        return ""
    at = int(inside.argmin())
    return f"{place}[{at}] is {flat[at]:g}, and its bounds are {low[at]:g} and {high[at]:g}"


def clipped(space: spaces.Space[Any], value: Any) -> Any:
    """The value with each Box clipped to its bounds, and rounded if it holds integers. Other parts are unchanged."""
    if isinstance(space, spaces.Dict) and isinstance(value, Mapping):
        return {key: clipped(space[key], inner) if key in space.spaces else inner for key, inner in value.items()}
    if isinstance(space, spaces.Tuple) and isinstance(value, tuple | list) and len(value) == len(space):
        return tuple(clipped(inner, each) for inner, each in zip(space, value, strict=True))
    if not isinstance(space, spaces.Box):
        return value
    try:
        numbers = np.asarray(value, np.float64)
        within = numbers.reshape(space.shape).clip(space.low, space.high).reshape(numbers.shape)
    except (ValueError, TypeError, RuntimeError):
        return value
    within = within if space.low.dtype.kind == "f" else within.round()
    return value if np.array_equal(within, numbers) or np.isnan(numbers).any() else within.astype(space.dtype)


def _bounds(space: Any) -> tuple[Floats, Floats] | None:
    """The lower and upper bound of each number in a numeric space; None for any other space."""
    if isinstance(space, spaces.Box):
        return space.low.ravel().astype(np.float64), space.high.ravel().astype(np.float64)
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return None
    choices = np.array(choices_of(space), np.float64)
    low = np.zeros_like(choices) + np.ravel(getattr(space, "start", 0))
    return low, low + choices - 1


def require_numbers(space: Any, place: str) -> None:
    if isinstance(space, spaces.Dict):
        for key, inner in space.items():
            require_numbers(inner, f"{place}['{key}']")
    elif isinstance(space, spaces.Tuple):
        for index, inner in enumerate(space):
            require_numbers(inner, f"{place}[{index}]")
    elif _bounds(space) is None and not isinstance(space, spaces.Text | spaces.OneOf):
        raise InputError(f"{place} is of the space {type(space).__name__}; expected a Box, Discrete or Dict")


def choices_of(space: spaces.Space[Any]) -> tuple[int, ...]:
    """The number of choices in each part of a discrete space; empty for any other space."""
    if isinstance(space, spaces.Discrete):
        return (int(space.n),)
    if isinstance(space, spaces.MultiDiscrete):
        return tuple(map(int, space.nvec.ravel()))
    if isinstance(space, spaces.MultiBinary):
        return (2,) * int(np.prod(space.shape))
    return ()


def space_as_json(space: Any) -> dict[str, Any]:
    """The space as JSON data. Raises `InputError` for a space that is not numeric."""
    if isinstance(space, spaces.Dict):
        return {"Dict": [[key, space_as_json(inner)] for key, inner in space.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [space_as_json(inner) for inner in space]}
    if isinstance(space, spaces.Box):
        # The bounds are strings, since JSON has no infinity. Equal bounds are stored once.
        bounds = {}
        for name, ends in (("low", space.low), ("high", space.high)):
            texts = [repr(float(end)) for end in ends.flat]
            bounds[name] = texts[:1] if len(set(texts)) == 1 else texts
        return {"Box": bounds | {"shape": list(space.shape), "dtype": str(space.dtype)}}
    if isinstance(space, spaces.Discrete):
        return {"Discrete": {"n": int(space.n), "start": int(space.start)}}
    if isinstance(space, spaces.MultiDiscrete):
        return {
            "MultiDiscrete": {"nvec": space.nvec.tolist(), "start": space.start.tolist(), "dtype": str(space.dtype)}
        }
    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": {"n": list(space.shape)}}
    raise InputError(f"{space} is not made of numbers")


def space_from_json(stored: Mapping[str, Any]) -> spaces.Space[Any]:
    [(kind, content)] = stored.items()
    if kind == "Dict":
        return spaces.Dict([(key, space_from_json(inner)) for key, inner in content])
    if kind == "Tuple":
        return spaces.Tuple([space_from_json(inner) for inner in content])
    if kind == "Box":
        low, high = (np.resize(np.array(content[end], np.float64), content["shape"]) for end in ("low", "high"))
        return spaces.Box(low.astype(content["dtype"]), high.astype(content["dtype"]), dtype=content["dtype"])
    kinds: dict[str, Any] = {
        each.__name__: each for each in (spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
    }
    space: spaces.Space[Any] = kinds[kind](**content)
    return space
