"""Aggregating an episode's rewards and metrics, and recording its trace."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dtmec_ray.core.measures import TOTALS, Scores
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.scenario import RETURN, CustomScenario, Metric

POSITIONS = "_xy"  # The suffix of a traced key whose values are positions.
_PLAIN = frozenset((float, int, bool, np.float64, np.float32, np.int64, np.bool_))
_MOST_UNNAMED_NUMBERS = 100  # The limit for one value. Summing a large array at each step would slow training.
_COMBINED: dict[str, Callable[[Sequence[float]], float]] = {
    "sum": math.fsum,
    "mean": lambda values: math.fsum(values) / len(values),
    "max": max,
    "min": min,
}


class _Totals(NamedTuple):
    """The totals of one key for one agent. Every aggregation of a metric can be computed from them."""

    total: float
    numbers: int
    last: float
    highest: float
    lowest: float

    @classmethod
    def of(cls, steps: list[Any]) -> "_Totals":
        """Each step is a number or a list of numbers."""
        numbers = _flat(steps)
        return cls(sum(numbers), len(numbers), sum(_flat(steps[-1:])), max(numbers), min(numbers))

    def over_steps(self, reduction: str) -> float:
        if reduction == "mean":
            return self.total / self.numbers
        return {"sum": self.total, "last": self.last, "max": self.highest, "min": self.lowest}[reduction]


def measured(scenario: CustomScenario, totals: Mapping[str, Any]) -> dict[str, float]:
    """The return and each metric, from `MetricTotals.totals`. A metric without a value is NaN."""
    values = {RETURN: _return(scenario, totals["reward"], totals["returns"])}
    for name, metric in scenario.info_metrics.items():
        keys = metric.ratio or (name,)
        found = [_value([_Totals(*each) for each in totals["keys"].get(key, ())], metric) for key in keys]
        if not set(keys).isdisjoint(totals["left_out"]):
            values[name] = math.nan
        elif metric.ratio:
            values[name] = found[0] / found[1] if found[1] else math.nan
        else:
            values[name] = found[0]
    return values


def _return(scenario: CustomScenario, total: float, by_agent: list[float]) -> float:
    over_agents = scenario.of_return.reductions[1]
    return total if over_agents == "sum" or not by_agent else _COMBINED[over_agents](by_agent)


def _value(by_agent: list[_Totals], metric: Metric) -> float:
    """Each agent's steps are combined first, and then the agents. A mean of means is over all numbers."""
    over_steps, over_agents = metric.reductions
    if not by_agent:
        return 0.0 if over_steps == "sum" else math.nan
    if over_steps == over_agents == "mean":
        return math.fsum(each.total for each in by_agent) / sum(each.numbers for each in by_agent)
    return float(_COMBINED[over_agents]([each.over_steps(over_steps) for each in by_agent]))


def _flat(steps: list[Any]) -> list[float]:
    if list not in map(type, steps):
        return steps
    return [number for step in steps for number in (step if type(step) is list else (step,))]


class MetricTotals:
    """Accumulates an episode's rewards and metrics. `trace` gets the rows of `traces.csv` for the `traced` keys.

    With `keeps_all`, it accumulates every numeric key of `info`, so a metric that is added later gets its learning
    curve. With `is_strict`, a metric that is not a finite number is an error.
    """

    def __init__(
        self, scenario: CustomScenario, traced: Sequence[str] = (), *, is_strict: bool = True, keeps_all: bool = False
    ) -> None:
        self._scenario = scenario
        self._traced = traced
        self._named = scenario.info_keys
        self._is_strict = is_strict
        self._keeps_all = keeps_all
        self._steps: dict[Any, dict[Any, list[Any]]] = defaultdict(partial(defaultdict, list))  # By agent and key.
        self._left_out: set[Any] = set()
        self._total_reward = 0.0
        self._returns: dict[Any, float] = {}
        self.trace: list[dict[str, Any]] = []

    @classmethod
    def of_return(cls, scenario: CustomScenario) -> "MetricTotals":
        """Totals of the return alone. They read no `info`."""
        metrics = cls(scenario)
        metrics._named = []
        return metrics

    def add_rewards(self, by_agent: Mapping[Any, float]) -> None:
        self._total_reward += sum(by_agent.values())
        for agent, reward in by_agent.items():
            self._returns[agent] = self._returns.get(agent, 0.0) + reward

    def add_info(self, step: int, agent: Any, info: Mapping[str, Any]) -> None:
        """Add one agent's info. The info of `reset` is step 0, and is only traced."""
        for key in self._traced:
            if key in info:
                self._add_to_trace({"step": step, "agent": str(agent), "key": key}, info[key])
        if not step:
            return
        steps = self._steps[agent]
        for key in info if self._keeps_all else filter(info.__contains__, self._named):
            value = info[key]
            if type(value) in _PLAIN and math.isfinite(value):
                steps[key].append(float(value))
            elif key not in self._left_out and (numbers := self._as_list(key, value, step)):
                steps[key].append(numbers)

    @property
    def episode_return(self) -> float:
        return _return(self._scenario, self._total_reward, list(self._returns.values()))

    @cached_property
    def totals(self) -> dict[str, Any]:
        """The totals as plain data for `measured`. Read them only after the episode has ended."""
        keys = defaultdict(list)
        for steps in self._steps.values():
            for key, values in steps.items():
                if key not in self._left_out:
                    keys[str(key)].append(_Totals.of(values))
        returns = list(self._returns.values())
        left_out = sorted(map(str, self._left_out))
        return {"reward": self._total_reward, "returns": returns, "keys": dict(keys), "left_out": left_out}

    def summary(self) -> dict[str, float]:
        return measured(self._scenario, self.totals)

    def scores(self) -> Scores:
        return {**self.summary(), TOTALS: self.totals}

    def single_values(self, name: str) -> list[float]:
        """A metric's values at all steps. A ratio has a single value for the episode."""
        if not self._scenario.info_metrics[name].ratio:
            return [number for steps in self._steps.values() for number in _flat(steps.get(name, []))]
        ratio = self.summary()[name]
        return [] if math.isnan(ratio) else [ratio]

    def _as_list(self, key: str, value: Any, step: int) -> list[float]:
        is_named = key in self._named
        try:
            numbers = _numbers(value, f"the metric {key} after step {step}")
        except InputError:
            if is_named and self._is_strict:
                raise
            numbers = None
        if numbers is None or (numbers.size > _MOST_UNNAMED_NUMBERS and not is_named):
            self._left_out.add(key)
            return []
        return list(numbers.astype(np.float64).ravel().tolist())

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
