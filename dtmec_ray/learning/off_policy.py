"""What the fast off-policy algorithms share: n-step returns, their Learner, and acting, storing and updating."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns
from torch import nn

from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import PLACE
from dtmec_ray.learning.fast_path import Batch, FastAlgorithm, FastLearner
from dtmec_ray.learning.runner import ACTED, ENDED, LEFT, Step, rows_of


class NStepReturns:
    """Holds the last steps until their returns are known.

    Before a termination a return is shorter, and needs no bootstrap. Before a truncation it would need one with another
    discount, so those n - 1 transitions are left out.
    """

    def __init__(self, steps: int, discount: float) -> None:
        self._steps = steps
        self._discount = discount
        self._open: deque[Step] = deque()

    def complete(self, step: Step) -> Iterator[Step]:
        """The transitions that `step` completes: from their own state to its next one, with the discounted rewards."""
        if self._steps == 1:
            yield step
            return
        self._open.append(step)
        if len(self._open) == self._steps:
            yield self._from(0)
            self._open.popleft()
        over = step.get(LEFT, step[ENDED])
        if self._open and over.any():
            if (terminated := over & step[Columns.TERMINATEDS]).any():
                yield from (rows_of(self._from(first), terminated) for first in range(len(self._open)))
            if ACTED in step:  # An agent that has left keeps its row, but its earlier steps are complete.
                self._open = deque(each | {ACTED: each[ACTED] & ~over} for each in self._open)
            self._open = deque([] if step[ENDED].all() else (rows_of(each, ~step[ENDED]) for each in self._open))

    def _from(self, first: int) -> Step:
        steps = list(self._open)[first:]
        rewards = np.sum([self._discount**age * each[Columns.REWARDS] for age, each in enumerate(steps)], axis=0)
        ends = {column: steps[-1][column] for column in (Columns.NEXT_OBS, Columns.TERMINATEDS)}
        return steps[0] | ends | {Columns.REWARDS: rewards}


class SoftUpdate:
    """Moves target networks towards the trained ones, by the share `tau`."""

    def __init__(self, pairs: Sequence[tuple[nn.Module, nn.Module]], tau: float) -> None:
        self._trained = [each.detach() for trained, _ in pairs for each in trained.parameters()]
        self._targets = [each.detach() for _, target in pairs for each in target.parameters()]
        self._tau = tau

    def __call__(self) -> None:
        torch._foreach_lerp_(self._targets, self._trained, self._tau)


class FastTargetLearner(FastLearner):
    """A mixin for a Learner with a target network."""

    last_update_ts_by_mid: dict[str, int]

    def get_state(self: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib forgets when the target was last copied, which would make a resumed trial differ.
        state = super().get_state(*args, **kwargs)  # type: ignore[misc]
        return {**state, "target_copied_at": dict(self.last_update_ts_by_mid)}

    def set_state(self: Any, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.last_update_ts_by_mid.update(state.get("target_copied_at", {}))


class FastOffPolicy(FastAlgorithm):
    """A mixin for an RLlib Algorithm with a replay buffer."""

    local_replay_buffer: Any

    def learn(self, episodes: int) -> list[dict[str, float]]:
        runner = self.env_runner
        replay = self.local_replay_buffer
        config = self.config
        settings = runner.module.settings
        spaces = runner.module.spaces
        stride = settings.steps_per_update or spaces.turns
        # RLlib schedules target copies by env steps, which do not advance during the updates that follow one step.
        by_update = settings.copies_within_a_step(stride, spaces.agents)
        batch_rows = settings.batch_size * (replay.group if spaces.raw_units else 1)  # The fleet counts single rows.
        self.learner.engine.would_pay = self.is_long(1 / stride)
        learned = []
        returns = NStepReturns(config.n_step, config.gamma)
        horizon = {"n_step": torch.tensor(float(config.n_step))}

        def prepared(drawn: Batch) -> Batch:
            batch: Batch = runner.module.normalised(replay.columns(drawn))
            return batch | horizon

        before = runner.env_steps
        for step in (step for rollout in runner.rollouts(episodes) for step in rollout):
            for transitions in returns.complete(step):
                replay.add(transitions)
            steps = runner.env_steps
            if steps >= settings.learning_starts and len(replay):
                for update in range(before // stride + 1, steps // stride + 1):
                    drawn = replay.draw(batch_rows)
                    learned.append(self.learner.update_on(drawn, update * stride if by_update else steps, prepared))
                    if self.learner.td_errors is not None:
                        replay.learned(self.learner.td_errors)
            before = steps
        return learned


def require_rates(keys: dict[str, Any]) -> None:
    for key in ("actor_lr", "critic_lr"):
        if key in keys and not (type(keys[key]) in (int, float) and keys[key] > 0):
            raise InputError(f"{PLACE}{key}: expected a number above 0, not {keys[key]!r:.40}")
    if "actor_lr" in keys and "lr" in keys:
        raise InputError(f"{PLACE}lr: has no effect beside actor_lr")


def require_n_step(config: Any) -> None:
    if type(config.n_step) is not int or config.n_step < 1:
        raise InputError(f"{PLACE}n_step: expected an integer of 1 or above, not {config.n_step!r:.40}")
