"""One episode of a user's env. Gymnasium's and PettingZoo's look alike from outside."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.maker import EnvMaker
from dtmec_ray.problems.custom.scenario import BOUND, RETURN
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.user_code.generators import GlobalGenerators
from dtmec_ray.user_code.plugins import guarded

MOST_STEPS = 10_000  # Without `max_steps`, a longer episode is taken for one that never ends.
OLD_API = "it has the old Gym API; docs/own-env.md has a wrapper of a few lines for that"
_ONE_AGENT = ""


class Episode:
    """After each step it holds the env's own `observations`, and `rows` [agents, size] with copies of them.

    An agent that is not in play has a blank row, no reward, and counts as terminated.
    """

    def __init__(
        self, maker: EnvMaker, seed: int, spaces: EnvSpaces | None = None, *, with_torch: bool = False
    ) -> None:
        self._scenario = maker.scenario
        self._name = maker.scenario.env
        self.env = maker.make(with_torch=with_torch)
        self.parallel = hasattr(self.env, "possible_agents")
        self._require_api()
        self.agents = list(self.env.possible_agents) if self.parallel else [_ONE_AGENT]
        self.spaces = spaces or EnvSpaces(self.env_spaces("observation_space"), self.env_spaces("action_space"))
        self._generators = GlobalGenerators(seed, with_torch=with_torch)
        self.steps = 0
        self.ended = False
        self.totals = dict.fromkeys((RETURN, *self._scenario.metrics), 0.0)
        self.info_keys: set[str] = set()
        answer = self._call("reset", lambda: self.env.reset(seed=seed))
        if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Mapping)):
            raise InputError(f"reset must return (observation, info): {OLD_API}")
        self._see(*map(self._by_agent, answer))

    def step_rows(self, actions: np.ndarray) -> tuple[Floats, Bools]:
        """`step` for an algorithm's actions, one for each agent."""
        playing = self.env.agents if self.parallel else self.agents
        own = {name: self.spaces.env_action(i, actions[i]) for i, name in enumerate(self.agents) if name in playing}
        return self.step(own if self.parallel else own[_ONE_AGENT])

    def step(self, action: Any) -> tuple[Floats, Bools]:
        """Returns each agent's reward, and whether it has terminated."""
        answer = self._call("step", lambda: self.env.step(action))
        if not (isinstance(answer, tuple) and len(answer) == 5):
            raise InputError(f"step must return (observation, reward, terminated, truncated, info): {OLD_API}")
        observations, rewards, terminated, truncated, infos = map(self._by_agent, answer)
        self.steps += 1
        self._see(observations, infos)
        paid = np.array([self._number(rewards.get(name, 0.0), "the reward") for name in self.agents])
        self.totals[RETURN] += float(paid.sum())
        for info in (infos.get(name, {}) for name in self.agents):
            self.info_keys.update(info)
            for metric in self._scenario.metrics:
                self.totals[metric] += self._number(info.get(metric, 0.0), f"the metric {metric}")
        self.ended = all(terminated[name] or truncated.get(name) for name in terminated)
        self.ended |= self.steps == self._scenario.max_steps or (self.parallel and not self.env.agents)
        if not self.ended and self.steps == MOST_STEPS and self._scenario.max_steps is None:
            raise InputError(
                f"an episode did not end within {MOST_STEPS:,} steps; "
                "return terminated or truncated at its end, or set scenario.max_steps"
            )
        return paid, np.array([bool(terminated.get(name, True)) for name in self.agents])

    def bound(self) -> dict[str, float]:
        """What the env's `return_bound()` says of this episode, if it has that method."""
        owner = self.env if hasattr(self.env, BOUND) else getattr(self.env, "unwrapped", None)
        if not hasattr(owner, BOUND):
            return {}
        return {BOUND: self._number(self._call(BOUND, getattr(owner, BOUND)), f"{BOUND}()")}

    def close(self) -> None:
        if hasattr(self.env, "close"):
            self._call("close", self.env.close)

    def _call(self, method: str, function: Any) -> Any:
        with self._generators:
            return guarded(f"{self._name}.{method}", function)

    def _require_api(self) -> None:
        if hasattr(self.env, "agent_iter"):
            raise InputError("it is a PettingZoo AEC env; name its parallel_env")
        for name in ("reset", "step"):
            if not callable(getattr(self.env, name, None)):
                raise InputError(f"it is no env: {type(self.env).__name__} has no method {name}")
        try:
            inspect.signature(self.env.reset).bind(seed=0)
        except TypeError:
            raise InputError(f"its reset takes no seed: {OLD_API}") from None

    def env_spaces(self, kind: str) -> list[Any]:
        """Each agent's `observation_space` or `action_space`."""
        if not hasattr(self.env, kind):
            raise InputError(f"it has no {kind}")
        space = getattr(self.env, kind)
        found = [guarded(self._name, space, name) for name in self.agents] if self.parallel else [space]
        if not all(
            type(each).__module__.startswith("gymnasium") or hasattr(each, "is_np_flattenable") for each in found
        ):
            raise InputError(f"its {kind} is not one of gymnasium.spaces: {OLD_API}")
        return found

    def _by_agent(self, value: Any) -> Mapping[Any, Any]:
        if not self.parallel:
            return {_ONE_AGENT: value}
        if not isinstance(value, Mapping):
            raise InputError(f"a ParallelEnv returns dicts by agent, not {value!r:.60}")
        return value

    def _see(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> None:
        self.observations = observations
        self.rows: Floats32 = self.spaces.blank_rows.copy()
        for agent, name in enumerate(self.agents):
            if name in observations:
                try:
                    self.spaces.write(self.rows[agent], agent, observations[name], infos.get(name) or {})
                except InputError:
                    raise
                except (ValueError, TypeError, LookupError, AttributeError) as error:
                    space = self.spaces.observation_spaces[agent]
                    raise InputError(f"the observation {self._when} does not fit its space {space}: {error}") from None
        if not np.isfinite(self.rows).all():
            raise InputError(f"the observation {self._when} holds NaN or an infinite number")

    def _number(self, value: Any, what: str) -> float:
        try:
            number = float(value if isinstance(value, int | float) else np.sum(value))
        except (ValueError, TypeError):
            raise InputError(f"{what} {self._when} is not a number, but {value!r:.40}") from None
        if not math.isfinite(number):
            raise InputError(f"{what} {self._when} is {'NaN' if math.isnan(number) else 'infinite'}")
        return number

    @property
    def _when(self) -> str:
        return f"after step {self.steps}" if self.steps else "after reset"
