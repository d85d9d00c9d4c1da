"""Instances as JSON."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import create_model

from dtmec_ray.arrays import Floats
from dtmec_ray.config.schema import Section, check_format, validate
from dtmec_ray.config.text import read_json
from dtmec_ray.config.yaml_files import Source
from dtmec_ray.core.registry import DEFAULT, problem_in
from dtmec_ray.errors import InputError, warn
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.base import offloading_problem
from dtmec_ray.problems.offloading.instance import CPUS, Axes, Instance, map_arrays
from dtmec_ray.problems.offloading.twin_error import CpuErrors, TwinError

FORMAT = 1
_MAX_ERROR = 10


class _Deviations(Section):
    user: Any
    device: Any
    uav: Any


class _Errors(TwinError):
    user: Any
    device: Any
    uav: Any


class _File(Section):
    format: int
    problem: str = ""
    constants: Any
    uav_start: Any
    deviation_hz: _Deviations
    twin_error: _Errors | None = None


def _plain_arrays(kind: type[Instance]) -> dict[str, Axes]:
    """The arrays that a file holds as nested lists. The users' positions come first, since they fix N and M."""
    declared = kind.declared_arrays()
    return {name: declared[name] for name in ("user_xy", *declared) if name != "deviation_hz"}


def _file_section(kind: type[Instance]) -> type[_File]:
    optional = {each.name for each in fields(kind) if each.default is None}
    arrays: dict[str, Any] = {name: (Any, None if name in optional else ...) for name in _plain_arrays(kind)}
    return create_model("File", __base__=_File, **arrays)


def load_instance(path: str | Path) -> Instance:
    """Read and check an instance file."""
    data = read_json(Path(path))
    if isinstance(data, dict):
        check_format(data, FORMAT, str(path))
    source = Source(str(path))
    problem = offloading_problem(problem_in(data, source))
    kind = problem.scenario.instance_type
    file = validate(_file_section(kind), data, source)
    constants = validate(problem.scenario.constants_type, file.constants, source, "constants")
    start = validate(problem.scenario.only("uav_start"), {"uav_start": file.uav_start}, source).model_dump()
    sizes = {"2": 2, "U": np.size(start["uav_start"])}
    try:
        if missing := sorted(set(constants.stated) - constants.model_fields_set):
            raise InputError(f"constants.{missing[0]}: Field required")
        arrays: dict[str, Any] = {}
        for name, axes in _plain_arrays(kind).items():
            if name in file.model_fields_set:
                arrays[name] = _arrays(getattr(file, name), name, axes, sizes)
        deviation_hz = {}
        for cpu in CPUS:
            value = getattr(file.deviation_hz, cpu)
            array = _array(value, f"deviation_hz.{cpu}", "NM" if isinstance(value, list) else "", sizes)
            deviation_hz[cpu] = np.broadcast_to(array, (sizes["N"], sizes["M"]))
        errors = _errors(file.twin_error, sizes) if file.twin_error else None
        instance = kind(constants, uav_start=start["uav_start"], deviation_hz=deviation_hz, twin_error=errors, **arrays)
        for message in instance.map_warnings():
            warn(f"{path}: {message}")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return instance


def save_instance(instance: Instance, path: str | Path) -> None:
    """Write an instance with every float at full precision."""
    write_atomically(Path(path), json.dumps(instance_data(instance)) + "\n")


def instance_data(instance: Instance) -> dict[str, Any]:
    """The content of an instance's file."""
    constants = {key: v.stored_fields() if isinstance(v, Section) else v for key, v in instance.constants}
    arrays = [(name, getattr(instance, name)) for name in _plain_arrays(type(instance))]
    # Keys that later releases added stay out at their defaults, so an instance keeps its bytes.
    keys = (*instance.constants.stated, *instance.constants.model_dump(exclude_defaults=True))
    data = {
        "format": FORMAT,
        **({} if instance.problem == DEFAULT else {"problem": instance.problem}),
        "constants": {key: constants[key] for key in keys},
        "uav_start": instance.uav_start,
        **map_arrays(lambda one: one[0].tolist(), [{name: value for name, value in arrays if value is not None}]),
        "deviation_hz": {
            cpu: float(hz[0, 0]) if np.ptp(hz) == 0 else hz.tolist() for cpu, hz in instance.deviation_hz.items()
        },
    }
    if errors := instance.twin_error:
        data["twin_error"] = errors.settings.stored_fields() | {cpu: e.tolist() for cpu, e in errors.real.items()}
    return data


def _errors(given: _Errors, sizes: dict[str, int]) -> CpuErrors:
    if missing := sorted(set(TwinError.first_fields) - given.model_fields_set):
        raise InputError(f"twin_error.{missing[0]}: Field required")
    real = {}
    for cpu, axes in zip(CPUS, ("NM", "NK", "NU"), strict=True):
        name = f"twin_error.{cpu}"
        real[cpu] = _array(getattr(given, cpu), name, axes, sizes)
        if (np.abs(real[cpu]) > _MAX_ERROR).any():
            raise InputError(f"{name}: an error is the logarithm of a factor, and must lie within ±{_MAX_ERROR}")
    return CpuErrors.of(TwinError(**given.model_dump(exclude=set(CPUS))), real)


def _arrays(value: Any, name: str, axes: Axes, sizes: dict[str, int]) -> Floats | dict[str, Floats]:
    if isinstance(axes, str):
        return _array(value, name, axes, sizes)
    if not isinstance(value, dict) or value.keys() != axes.keys():
        raise InputError(f"{name}: expected the keys {', '.join(axes)}")
    return {key: _array(value[key], f"{name}.{key}", axes[key], sizes) for key in axes}


def _array(value: Any, name: str, axes: str, sizes: dict[str, int]) -> Floats:
    """Nested lists as an array whose `axes` agree with the `sizes` seen so far."""
    if axes == "K2" and value == []:
        sizes["K"] = 0
    if "K" in axes and sizes.get("K") == 0:  # There may be no devices.
        empty = np.zeros([sizes[letter] for letter in axes])
        if value in ([], empty.tolist()):
            return empty
    _check_nested(value, name, axes, sizes)
    return np.array(value, dtype=np.float64)


def _check_nested(value: Any, place: str, axes: str, sizes: dict[str, int]) -> None:
    if not axes:
        if type(value) not in (int, float) or not abs(value) < 1e30:
            raise InputError(f"{place}: expected a finite number, not {value!r:.40}")
        return
    if not isinstance(value, list) or not value:
        raise InputError(f"{place}: expected a list with entries, not {value!r:.40}")
    expected = sizes.setdefault(axes[0], len(value))
    if len(value) != expected:
        raise InputError(f"{place}: ragged array: its length is {len(value)} where {expected} is expected")
    for index, item in enumerate(value):
        _check_nested(item, f"{place}[{index}]", axes[1:], sizes)
