"""An RLlib env runner that plays a problem's vectorised envs, and the transitions that it collects."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.core.columns import Columns
from ray.rllib.env import INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.utils.checkpoints import Checkpointable

from dtmec_ray.arrays import Bools, Floats32
from dtmec_ray.core.learning import EnvBatch, TrainingEnvs
from dtmec_ray.core.measures import Scores
from dtmec_ray.core.registry import problem_of

STATE = "state"
NEXT_STATE = "new_state"
ENDED = "ended"  # Whether the row's episode has ended, by termination or by truncation.
# Only where agents may come and go: whether the row's agent acted in the step, and whether it is out of play since.
ACTED = "acted"
LEFT = "left"
WAITING = "waiting"  # Only in a step after which some agent waits for its next turn.
# Arrays by RLlib's column names, with a row for each agent of each episode. A state has a row for each episode.
Step = dict[str, np.ndarray]


def envs_for(config: Any) -> TrainingEnvs:
    return problem_of(config.env_config["scenario"].scenario).learning.envs(config.env_config)


def rows_of(step: Step, kept: Bools) -> Step:
    """The step's rows that are `kept`. If it has states, `kept` must be equal for all agents of an episode."""
    rows = {}
    for key, values in step.items():
        agents_per_row = len(kept) // len(values)  # A state has one row for all agents.
        rows[key] = values[kept[::agents_per_row]]
    return rows


def _lengths(steps: list[Step]) -> list[int]:
    """The episode lengths after which some agent finished."""
    lengths = []
    for count, step in enumerate(steps, start=1):
        has_ended = step[ACTED] & step[LEFT] if ACTED in step else step[ENDED]
        if has_ended.any():
            lengths.append(count)
    return lengths


class RolloutRunner(EnvRunner, Checkpointable):
    """Acts with the Learner's own module, so no weights are copied.

    A rollout is whole episodes, so between rollouts its state is the count of episodes and of agents' actions.
    """

    def __init__(self, *, config: Any, **kwargs: Any) -> None:
        super().__init__(config=config, **kwargs)
        self.envs = envs_for(config)
        self.episodes_done = 0
        self.env_steps = 0
        self.scores: list[Scores] = []  # The finished episodes' scores, until the trainer takes them.
        self._unmeasured: list[list[Step]] = []  # The batches that the normalisers have not seen yet.
        # The algorithm swaps in the Learner's module once that exists.
        spec = config.get_multi_rl_module_spec(spaces=self.get_spaces())
        self.module: Any = spec.build()[DEFAULT_MODULE_ID]

    def rollouts(self, episodes: int) -> Iterator[Iterator[Step]]:
        """This seed's next training episodes: for each batch of them, its steps."""
        numbers = [(self.config.seed, self.episodes_done + n) for n in range(episodes)]
        return map(self._steps, self.envs.batches(numbers))

    def start_normalising(self, episodes: int) -> None:
        """Before the first rollout, initialise the normalisers from the same episodes with random actions."""
        if self.envs.spaces.raw_units and not self.episodes_done:
            rng = np.random.default_rng(self.config.seed)
            # Separate envs are used, since an env may keep state between episodes.
            with contextlib.closing(envs_for(self.config)) as envs:
                for batch in envs.batches([(self.config.seed, n) for n in range(episodes)]):
                    for _ in self._played(batch, lambda observation: envs.spaces.random_actions(observation, rng)):
                        pass
                    batch.scores()
            self.update_normalisers()

    def update_normalisers(self) -> None:
        """Update the statistics, only between rollouts. So an on-policy update sees the policy's own inputs."""
        for steps in self._unmeasured:
            measured = [key for key in (Columns.OBS, Columns.REWARDS, STATE, ACTED) if key in steps[0]]
            rows = {key: np.concatenate([step[key] for step in steps]) for key in measured}
            self.module.measure(rows, _lengths(steps))
        self._unmeasured.clear()

    def _steps(self, batch: EnvBatch) -> Iterator[Step]:
        self.module.episodes_done = self.episodes_done
        taken = self.env_steps  # It runs ahead of `env_steps` while steps are held back for an agent that waits.

        def act(observation: Floats32) -> np.ndarray:
            nonlocal taken
            actions: np.ndarray = self.module.act(observation, taken)
            taken += len(actions)
            return actions

        for step in self._played(batch, act):
            self.env_steps += len(step[Columns.ACTIONS])
            yield step
        scores = batch.scores()
        self.episodes_done += len(scores)
        self.scores += scores

    def _played(self, batch: EnvBatch, act: Callable[[Floats32], np.ndarray]) -> Iterator[Step]:
        steps = []
        for step in completed(self._env_steps(batch, act)):
            if self.envs.spaces.raw_units:
                steps.append(step)
            yield step
        if steps:
            self._unmeasured.append(steps)

    def _env_steps(self, batch: EnvBatch, act: Callable[[Floats32], np.ndarray]) -> Iterator[Step]:
        def seen(observation: str, state: str) -> Step:
            return {observation: batch.observe()} | ({state: batch.states()} if self.module.centralised else {})

        now = seen(Columns.OBS, STATE)
        while not batch.done:
            actions = act(now[Columns.OBS])
            rewards = batch.step(self.module.for_env(actions))
            step = now | seen(Columns.NEXT_OBS, NEXT_STATE)
            step[Columns.ACTIONS] = actions
            step[Columns.REWARDS] = rewards + (1 - self.config.gamma) * batch.shaping()
            step[Columns.TERMINATEDS], step[ENDED] = batch.endings(len(actions))
            if presence := batch.presence():
                step[ACTED], step[LEFT] = presence
                if (waiting := batch.waiting()) is not None:
                    step[WAITING] = waiting
            yield step
            now = {
                key: step[later]
                for key, later in ((Columns.OBS, Columns.NEXT_OBS), (STATE, NEXT_STATE))
                if later in step
            }
            if step[ENDED].any():
                now = rows_of(now, ~step[ENDED])

    def sample(self, **kwargs: Any) -> list[Step]:
        """The steps of one episode."""
        return list(next(self.rollouts(1)))

    def assert_healthy(self) -> None:
        """There is no remote part that could fail."""

    def get_spaces(self) -> dict[str, Any]:
        spaces = self.envs.spaces.gym_spaces()
        return {INPUT_ENV_SPACES: spaces, DEFAULT_MODULE_ID: spaces}

    def get_state(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return {"episodes_done": self.episodes_done, "env_steps": self.env_steps}

    def stop(self) -> None:
        self.envs.close()

    def set_state(self, state: dict[str, Any]) -> None:
        if "episodes_done" in state:
            self.episodes_done = state["episodes_done"]
            self.env_steps = state["env_steps"]

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[()], dict[str, Any]]:
        return (), {"config": self.config}


def completed(steps: Iterable[Step]) -> Iterator[Step]:
    """The steps of one batch in order, each as soon as all its transitions are complete.

    A reward that an agent gets while it waits is added to its last action.
    """
    held: deque[Step] = deque()
    unfinished: dict[int, tuple[Step, int]] = {}  # By a waiting agent, the step and the row of its last action.
    returned: set[int] = set()
    agents = None  # For each row, its number in the first step.
    for step in steps:
        if ACTED not in step:
            yield step
            continue
        agents = np.arange(len(step[ACTED])) if agents is None else agents
        if unfinished or WAITING in step:
            waiting = step.pop(WAITING, np.zeros(len(agents), dtype=np.bool_))
            step = {key: values.copy() for key, values in step.items()}  # The next step shares its observations.
            for row, agent in enumerate(agents.tolist()):
                if agent in unfinished:
                    _go_on(*unfinished[agent], step, row, has_returned=agent in returned)
                    if not waiting[row]:
                        del unfinished[agent]
                        returned.add(agent)
                elif waiting[row]:
                    unfinished[agent] = (step, row)
        agents = agents[~step[ENDED]]
        held.append(step)
        while held and not any(first is held[0] for first, _ in unfinished.values()):
            yield held.popleft()


def _go_on(first: Step, first_row: int, later: Step, row: int, *, has_returned: bool) -> None:
    """Extend a transition, so that it ends with a later step."""
    first[Columns.REWARDS][first_row] += later[Columns.REWARDS][row]
    later[Columns.REWARDS][row] = 0
    for column in (Columns.NEXT_OBS, Columns.TERMINATEDS, LEFT):
        first[column][first_row] = later[column][row]
    if later[ENDED][row] and not has_returned:  # It has left without a flag, so it earns nothing more.
        first[Columns.TERMINATEDS][first_row] = True
