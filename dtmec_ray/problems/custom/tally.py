"""Adding up an episode's rewards and metrics, and keeping its trace."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.scenario import RETURN, Metric

POSITIONS = "_xy"  # Ends a traced key whose values are positions.
_COMBINED: dict[str, Callable[[Sequence[float]], float]] = {
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "max": max,
    "min": min,
}


@dataclass
class _Series:
    """All numbers that one key has had in an episode."""

    total: float = 0.0
    by_agent: dict[Any, list[list[float]]] = field(default_factory=dict)  # The numbers of each step that had any.

    def add(self, agent: Any, numbers: np.ndarray) -> None:
        if numbers.size:
            self.total += float(numbers.sum())
            self.by_agent.setdefault(agent, []).append(numbers.astype(np.float64).ravel().tolist())

    def numbers(self) -> list[float]:
        return [number for steps in self.by_agent.values() for step in steps for number in step]

    def value(self, metric: Metric) -> float:
        """Each agent's steps are combined first, and then the agents."""
        over_steps, over_agents = metric.reductions
        if over_steps == over_agents == "sum":
            return self.total
        if not self.by_agent:
            return 0.0 if over_steps == "sum" else math.nan
        if over_steps == over_agents:
            return _COMBINED[over_agents](self.numbers())
        each = []
        for steps in self.by_agent.values():
            if over_steps == "last":
                each.append(math.fsum(steps[-1]))
            else:
                each.append(_COMBINED[over_steps]([number for step in steps for number in step]))
        return _COMBINED[over_agents](each)


class Tally:
    """`trace` gets the rows of `traces.csv` for the `traced` keys of `info`."""

    def __init__(self, metrics: Mapping[str, Metric], of_return: Metric, traced: Sequence[str] = ()) -> None:
        self._metrics = metrics
        self._over_agents = of_return.reductions[1]
        self._traced = traced
        self._series = {key: _Series() for name, metric in metrics.items() for key in metric.ratio or (name,)}
        self._total_reward = 0.0
        self._returns: dict[Any, float] = {}
        self.trace: list[dict[str, Any]] = []

    def add_rewards(self, total: float, by_agent: Mapping[Any, float]) -> None:
        self._total_reward += total
        for agent, reward in by_agent.items():
            self._returns[agent] = self._returns.get(agent, 0.0) + reward

    def add_info(self, step: int, agent: Any, info: Mapping[str, Any]) -> None:
        """The info of `reset` is step 0, and only traced."""
        for key, series in self._series.items():
            if step and key in info:
                series.add(agent, _numbers(info[key], f"the metric {key} after step {step}"))
        for key in self._traced:
            if key in info:
                self._add_to_trace({"step": step, "agent": str(agent), "key": key}, info[key])

    @property
    def episode_return(self) -> float:
        if self._over_agents == "sum" or not self._returns:
            return self._total_reward
        return _COMBINED[self._over_agents](list(self._returns.values()))

    def summary(self) -> dict[str, float]:
        """The return and each metric. One without a number is NaN."""
        return {RETURN: self.episode_return} | {name: self._value(name) for name in self._metrics}

    def single_values(self, name: str) -> list[float]:
        """A ratio has one for the episode."""
        if not self._metrics[name].ratio:
            return self._series[name].numbers()
        ratio = self._value(name)
        return [] if math.isnan(ratio) else [ratio]

    def _value(self, name: str) -> float:
        metric = self._metrics[name]
        if not metric.ratio:
            return self._series[name].value(metric)
        part, whole = (self._series[key].total for key in metric.ratio)
        return part / whole if whole else math.nan

    def _add_to_trace(self, head: dict[str, Any], value: Any) -> None:
        what = f"the traced key {head['key']} after step {head['step']}"
        numbers = _numbers(value, what).astype(np.float64)
        if not head["key"].endswith(POSITIONS):
            for index, number in enumerate(numbers.ravel().tolist()):
                self.trace.append(head | {"index": index, "value": number})
            return
        if numbers.size and numbers.shape[-1:] != (2,):
            raise InputError(f"{what} has the shape {list(numbers.shape)}; expected [x, y] or a list of those")
        for index, (x, y) in enumerate(numbers.reshape(-1, 2).tolist()):
            self.trace.append(head | {"index": index, "x": x, "y": y})


def _numbers(value: Any, what: str) -> np.ndarray:
    try:
        numbers = np.asarray(float(value) if isinstance(value, Decimal | Fraction) else value)
    except (ValueError, TypeError, RuntimeError):
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{what} is not a number, but {value!r:.40}")
    if not np.isfinite(numbers).all():
        kind = "NaN" if np.isnan(numbers).any() else "infinite"
        raise InputError(f"{what} is {kind}; where a step has no value, leave the key out")
    return numbers
