"""One episode of a user's env, with its checks and its totals."""

import contextlib
import copy
import math
import pickle
import time
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from dtmec_ray.arrays import Bools, Floats, Floats32
from dtmec_ray.errors import InputError
from dtmec_ray.problems.custom.gym_spaces import space_like
from dtmec_ray.problems.custom.metric_totals import MetricTotals
from dtmec_ray.problems.custom.open_env import ONE_AGENT, Answer, OpenEnv, given_mask
from dtmec_ray.problems.custom.scenario import BOUND, CustomScenario
from dtmec_ray.problems.custom.spaces import EnvSpaces
from dtmec_ray.user_code.generators import GlobalGenerators, reseed

MOST_STEPS = 10_000  # Without `max_steps`, a longer episode is taken for one that never ends.
_RESEEDING = 3  # Separates this random stream of an episode from those of its rules.


class Episode:
    """A running episode. It holds the env's own `observations`, and their flat copies in `rows` [agents, size].

    An absent agent has a blank row, and counts as terminated. If no flag has ended its episode, it is `waiting`, and
    may get another turn. Without `needs_rows`, the rows are computed only when they are read.
    """

    def __init__(
        self,
        opened: OpenEnv,
        scenario: CustomScenario,
        seed: int,
        spaces: EnvSpaces | None = None,
        metrics: MetricTotals | None = None,
        *,
        with_torch: bool = False,
        closes_env: bool = True,
        needs_rows: bool = True,
        reset_keywords: Mapping[str, Any] | None = None,
    ) -> None:
        self.opened = opened
        self.agents = opened.agents
        self.steps = 0
        self.ended = False
        self.metrics = metrics or MetricTotals.of_return(scenario)
        self.deciding_s = 0.0
        self.info_keys: set[str] = set()
        self.had_reward_array = False
        self.lacked_last_observation = False
        self.used_simulator = False  # Whether the policy has taken a step on a copy of the env.
        self.waiting: frozenset[Any] = frozenset()
        self._last_rows: dict[Any, Floats32] = {}  # What each agent saw last.
        self.action_log: list[bytes] | None = None  # If this is a list, the pickle of each action is appended.
        self.on_close = contextlib.ExitStack()
        self._scenario = scenario
        self._needs_rows = needs_rows
        self.generators = GlobalGenerators(seed, with_torch=with_torch)
        self.around_steps: contextlib.AbstractContextManager[None] = self.generators
        if closes_env:
            self.on_close.callback(self._close_env)
        try:
            if opened.unseeded:
                reseed(opened.unseeded, np.random.default_rng((seed, _RESEEDING)))
            with self.generators:
                observations, infos = opened.reset(seed, reset_keywords or {})
                self.spaces = spaces or self._own_spaces(observations)
                self._see(observations, infos)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @property
    def observation(self) -> Any:
        """The observation as the env gave it."""
        return self.observations if self.opened.parallel else self.observations[ONE_AGENT]

    @property
    def rows(self) -> Floats32:
        return self._write_rows() if self._rows is None else self._rows

    def on_copy(self, env: Any) -> "Episode":
        """The rest of this episode on a copy of its env, to try actions. The caller seeds the global generators."""
        episode = copy.copy(self)
        episode.opened = self.opened.on_copy(env)
        episode.metrics = MetricTotals.of_return(self._scenario)
        episode.info_keys = set()
        episode._last_rows = dict(self._last_rows)
        episode.action_log = None
        episode.around_steps = contextlib.nullcontext()
        return episode

    def env_action(self, actions: np.ndarray) -> Any:
        """An algorithm's actions, one for each agent, as the env takes them."""
        playing = self.opened.playing
        own = {name: self.spaces.env_action(i, actions[i]) for i, name in enumerate(self.agents) if name in playing}
        return own if self.opened.parallel else own[ONE_AGENT]

    def decide(self, choose: Callable[..., Any], *arguments: Any) -> Any:
        """Call a policy, and count its CPU time."""
        started_s = time.process_time()
        action = choose(*arguments)
        self.deciding_s += time.process_time() - started_s
        return action

    def step_rows(self, actions: np.ndarray) -> tuple[Floats, Bools]:
        """`step` for an algorithm's actions."""
        return self.step(self.env_action(actions))

    def step_at_random(self, rng: np.random.Generator) -> None:
        """Take a step with actions that are uniform over the allowed ones."""
        if not self.spaces.has_other_actions:
            self.step_rows(self.decide(self.spaces.random_actions, self.rows, rng))
            return
        actions = {}
        for name, space in zip(self.agents, self.spaces.action_spaces, strict=True):
            if name in self.opened.playing:
                seed = int(rng.integers(2**31))
                space.seed(seed)
                with GlobalGenerators(seed):  # RLlib's Simplex draws from np.random.
                    actions[name] = self.decide(space.sample)
        self.step(actions if self.opened.parallel else actions[ONE_AGENT])

    def step(self, action: Any) -> tuple[Floats, Bools]:
        """Take a step. Returns each agent's reward, and whether it has terminated."""
        acted = self.opened.playing
        by_agent = self.play(action)
        terminated = [self._has_terminated(name, self.answer) for name in self.agents]
        if self.opened.parallel:
            self._follow_agents({*acted, *self.waiting}, self.answer, terminated)
        return np.array([by_agent.get(name, 0.0) for name in self.agents]), np.array(terminated)

    def play(self, action: Any) -> dict[Any, float]:
        """The part of `step` that a single agent needs. Returns the rewards by agent."""
        if self.action_log is not None:
            self.action_log.append(pickle.dumps(action))
        with self.around_steps:
            self.answer = self.opened.step(action)
            self.steps += 1
            self._see(self.answer.observations, self.answer.infos)
        rewards = self.answer.rewards
        by_agent = {name: self._reward(rewards[name]) for name in self.agents if name in rewards}
        self.metrics.add_rewards(by_agent)
        self.ended = not self.opened.playing or self.steps == self._scenario.max_steps
        if not self.ended and self.steps == MOST_STEPS and self._scenario.max_steps is None:
            raise InputError(
                f"an episode did not end within {MOST_STEPS:,} steps; "
                "return terminated or truncated at its end, or set scenario.max_steps"
            )
        return by_agent

    def mask(self, agent: int) -> Bools | None:
        """The agent's allowed choices; None where its actions have no discrete part."""
        name = self.agents[agent]
        given = given_mask(self.observations.get(name), self.infos.get(name) or {})
        rows = self.spaces.blank_rows if given is None and self.opened.mask_owner is None else self.rows
        return self.spaces.mask_in(rows[agent], agent)

    def bound(self) -> dict[str, float]:
        """The value of the env's `return_bound()` for this episode, if it has that method."""
        env = self.opened.env
        owner = env if hasattr(env, BOUND) else getattr(env, "unwrapped", None)
        if not hasattr(owner, BOUND):
            return {}
        with self.generators:
            return {BOUND: self._number(self.opened.call(BOUND, getattr(owner, BOUND)), f"{BOUND}()")}

    def close(self) -> None:
        self.on_close.close()

    def _close_env(self) -> None:
        with self.generators:
            self.opened.close()

    def _has_terminated(self, name: Any, answer: Answer) -> bool:
        is_absent = name not in self.opened.playing and not answer.truncated.get(name)
        is_cut_off = self.ended and self.opened.playing and name in self.waiting  # By `max_steps`.
        return bool(answer.terminated.get(name, is_absent and not is_cut_off))

    def _follow_agents(self, in_play: set[Any], answer: Answer, terminated: list[bool]) -> None:
        """Record which agents wait. An agent truncated without an observation keeps its last one, for bootstrapping."""
        waiting = set()
        for agent, name in enumerate(self.agents):
            if name not in in_play or name in self.opened.playing:
                continue
            if not (self.ended or answer.terminated.get(name) or answer.truncated.get(name)):
                waiting.add(name)
            elif not terminated[agent] and name not in answer.observations and name in self._last_rows:
                self.rows[agent] = self._last_rows[name]
                self.lacked_last_observation = True
        self.waiting = frozenset(waiting)

    def _own_spaces(self, observations: Mapping[Any, Any]) -> EnvSpaces:
        actions = self.opened.spaces("action_space")
        if any(space is None for space in actions):
            raise InputError("it has no action_space; docs/own-env.md has a short wrapper that adds one")
        declared = self.opened.spaces("observation_space")
        if not observations:
            raise InputError("reset gives no agent an observation")
        first = next(iter(observations.values()))
        seen = [
            space_like(observations.get(name, first)) if space is None else space
            for name, space in zip(self.agents, declared, strict=True)
        ]
        return EnvSpaces(seen, copy.deepcopy(actions), self.agents if self.opened.parallel else None)

    def _see(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> None:
        self.observations = observations
        self.infos = infos
        self._rows: Floats32 | None = None
        for name in self.agents:
            if (info := infos.get(name)) and isinstance(info, dict | Mapping):
                self.metrics.add_info(self.steps, name, info)
                self.info_keys.update(info if self.steps else ())
        if self._needs_rows:
            self._write_rows()

    def _write_rows(self) -> Floats32:
        observations = self.observations
        infos = self.infos
        self._rows = self.spaces.blank_rows.copy()
        for agent, name in enumerate(self.agents):
            if name not in observations:
                continue
            observation = observations[name]
            mask = self.opened.mask(name, observation, infos.get(name) or {}) if self.spaces.branches else None
            try:
                self.spaces.write(self.rows[agent], agent, observation, mask)
            except InputError:
                raise
            except (ValueError, TypeError, LookupError, AttributeError) as error:
                space = self.spaces.observation_spaces[agent]
                raise InputError(f"the observation {self._when} does not fit its space {space}: {error}") from None
            self._last_rows[name] = self.rows[agent]
        if not np.isfinite(self.rows).all():
            raise InputError(f"the observation {self._when} holds NaN or an infinite number")
        return self._rows

    def _reward(self, value: Any) -> float:
        if isinstance(value, float) and math.isfinite(value):
            return float(value)
        self.had_reward_array |= not isinstance(value, float | int) and np.size(value) > 1
        return self._number(value, "the reward")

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
