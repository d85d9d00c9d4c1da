"""Replay buffers: ours in one array on the fast path, uniform or prioritised, and RLlib's on the stock path."""

from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns
from ray.rllib.utils.replay_buffers import ReplayBuffer
from ray.rllib.utils.replay_buffers.episode_replay_buffer import EpisodeReplayBuffer
from ray.rllib.utils.replay_buffers.prioritized_episode_buffer import PrioritizedEpisodeReplayBuffer
from torch import Tensor

from dtmec_ray.arrays import Floats32, Ints
from dtmec_ray.core.spaces import Spaces
from dtmec_ray.core.training import Training
from dtmec_ray.errors import InputError
from dtmec_ray.learning.algorithm import PLACE
from dtmec_ray.learning.rllib_keys import check_inner
from dtmec_ray.learning.runner import ACTED, rows_of

_EQUAL_WEIGHTS = torch.ones(())
_BLOCK = 64
_FLOOR = 1e-6  # So that every transition can be drawn again.
_UNIFORM = "EpisodeReplayBuffer"
_PRIORITISED = "PrioritizedEpisodeReplayBuffer"


class ArrayReplay(ReplayBuffer):
    """A ring buffer whose rows hold: observation, next observation, action, reward, terminated.

    A batch is one gather, whereas RLlib's episode buffer makes a Python object for each transition. An action is an
    integer or a vector of `action_dims` numbers, which are integers too if `discrete`.

    With `group`, the rows of all agents at one step are stored and sampled together. An agent that did not act then has
    a row with the weight 0 and a NaN reward. Without `group`, it has no row.
    """

    def __init__(
        self, capacity: int, seed: int = 0, action_dims: int = 0, discrete: bool = False, group: int = 1, **kwargs: Any
    ) -> None:
        self.capacity = max(group, capacity // group * group)
        self._action_dims = action_dims
        self._discrete = discrete
        self.group = group
        self._rows: Floats32 = np.empty((0, 0), dtype=np.float32)
        self._added = 0
        self._rng = np.random.default_rng((seed, capacity))

    @staticmethod
    def action_keys(spaces: Spaces) -> dict[str, Any]:
        """The arguments that say what the actions of these spaces are."""
        if spaces.action_dims:
            return {"action_dims": len(spaces.branches) + spaces.action_dims}
        return (
            {"action_dims": len(spaces.branches), "discrete": True} if len(spaces.branches) > 1 else {"action_dims": 0}
        )

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, batch: dict[str, np.ndarray], **kwargs: Any) -> None:
        """Store transitions given as columns."""
        if ACTED in batch and self.group == 1:
            batch = rows_of(batch, batch[ACTED])
        elif ACTED in batch:
            batch = batch | {Columns.REWARDS: np.where(batch[ACTED], batch[Columns.REWARDS], np.nan)}
        columns = (Columns.OBS, Columns.NEXT_OBS, Columns.ACTIONS, Columns.REWARDS, Columns.TERMINATEDS)
        rows = np.column_stack([batch[column] for column in columns])
        if not self._added:
            self._rows = np.empty((self.capacity, rows.shape[1]), dtype=np.float32)
        self._rows[(self._added + np.arange(len(rows))) % self.capacity] = rows
        self._added += len(rows)

    def sample(self, num_items: int, **kwargs: Any) -> dict[str, Tensor]:
        """A batch with the columns that RLlib's DQN loss reads."""
        return self.columns(self.draw(num_items))

    def draw(self, count: int) -> dict[str, Tensor]:
        """A batch as it is stored."""
        index, weights = self._draw(count)
        return {"rows": torch.from_numpy(self._rows.take(index, axis=0)), "weights": weights}

    def columns(self, drawn: dict[str, Tensor]) -> dict[str, Tensor]:
        rows = drawn["rows"]
        weights = drawn["weights"]
        width = (rows.shape[1] - 2 - (self._action_dims or 1)) // 2
        actions = rows[:, 2 * width : -2] if self._action_dims else rows[:, -3]
        rewards = rows[:, -2]
        if self.group > 1:
            weights = (~rewards.isnan()).float()
            rewards = rewards.nan_to_num()
        return {
            Columns.OBS: rows[:, :width],
            Columns.NEXT_OBS: rows[:, width : 2 * width],
            Columns.ACTIONS: actions if self._action_dims and not self._discrete else actions.long(),
            Columns.REWARDS: rewards,
            Columns.TERMINATEDS: rows[:, -1],
            "weights": weights,
        }

    def learned(self, td_errors: Tensor) -> None:
        """Record the absolute TD errors of the last batch."""

    def _draw(self, count: int) -> tuple[Ints, Tensor]:
        groups = self._rng.integers(len(self) // self.group, size=max(1, count // self.group))
        index = groups if self.group == 1 else (self.group * groups[:, None] + np.arange(self.group)).ravel()
        return index, _EQUAL_WEIGHTS

    def get_state(self) -> dict[str, Any]:
        return {"rows": self._rows[: len(self)], "added": self._added, "rng": self._rng.bit_generator.state}

    def set_state(self, state: dict[str, Any]) -> None:
        self._added = state["added"]
        self._rng.bit_generator.state = state["rng"]
        self._rows = np.empty((self.capacity, state["rows"].shape[1]), dtype=np.float32)
        self._rows[: len(self)] = state["rows"]


class PrioritisedReplay(ArrayReplay):
    """Draws in proportion to |TD error|^alpha (Schaul et al., 2016), with weights (N p)^-beta over the batch's largest.

    Priorities are stored in blocks with a sum each, so a draw is two searches and needs no tree.
    """

    def __init__(self, capacity: int, seed: int = 0, alpha: float = 0.6, beta: float = 0.4, **kwargs: Any) -> None:
        super().__init__(capacity, seed, **kwargs)
        self._alpha = alpha
        self._beta = beta
        self._highest = 1.0
        self._priorities = np.zeros((-(-capacity // _BLOCK), _BLOCK))
        self._sums = np.zeros(len(self._priorities))

    def add(self, batch: dict[str, np.ndarray], **kwargs: Any) -> None:
        before = self._added
        super().add(batch)
        self._set(np.arange(before, self._added) % self.capacity, self._highest)

    def learned(self, td_errors: Tensor) -> None:
        priorities = (td_errors.detach().numpy().astype(np.float64) + _FLOOR) ** self._alpha
        if np.isfinite(priorities).all():  # Otherwise training has diverged, which the trainer reports.
            self._highest = max(self._highest, float(priorities.max()))
            self._set(self._drawn, priorities)

    def _set(self, index: Ints, priorities: Any) -> None:
        self._priorities.flat[index] = priorities
        self._sums[index // _BLOCK] = self._priorities[index // _BLOCK].sum(axis=1)

    def _draw(self, count: int) -> tuple[Ints, Tensor]:
        which, where = self._rng.random((2, count))
        ends = self._sums.cumsum()
        block = ends.searchsorted(which * ends[-1], side="right")
        within = self._priorities[block].cumsum(axis=1)
        self._drawn: Ints = block * _BLOCK + (within > where[:, None] * within[:, -1:]).argmax(axis=1)
        weights = self._priorities.flat[self._drawn] ** -self._beta
        return self._drawn, torch.from_numpy((weights / weights.max()).astype(np.float32))

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"priorities": self._priorities, "highest": self._highest}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self._priorities = state["priorities"].copy()
        self._highest = state["highest"]
        self._sums = self._priorities.sum(axis=1)


class _Seeded:
    """A mixin that seeds RLlib's buffers. The config's seed does not reach them."""

    def __init__(self, capacity: int, *, seed: int, **kwargs: Any) -> None:
        super().__init__(capacity, **kwargs)  # type: ignore[call-arg]
        self.rng = np.random.default_rng(seed)


class SeededEpisodeReplay(_Seeded, EpisodeReplayBuffer):
    pass


class SeededPrioritisedReplay(_Seeded, PrioritizedEpisodeReplayBuffer):
    pass


def buffer_config(given: Any, training: Training, seed: int, *, fast: bool) -> dict[str, Any]:
    """RLlib's `replay_buffer_config`, from what the user gave under that key."""
    key = "replay_buffer_config"
    kind = given.get("type", _UNIFORM) if isinstance(given, dict) else _UNIFORM
    kind = getattr(kind, "__name__", str(kind)).rpartition(".")[2]
    if kind not in (_UNIFORM, _PRIORITISED) and not fast:
        return {"capacity": training.replay_size, **given}  # The user's own buffer may take any keys.
    check_inner(key, given, {"type", "capacity", "alpha", "beta"})
    if kind not in (_UNIFORM, _PRIORITISED):
        raise InputError(
            f"{PLACE}{key}.type: expected {_UNIFORM} or {_PRIORITISED}, not {kind}; others need sampler: stock"
        )
    if kind == _UNIFORM and (extra := {"alpha", "beta"} & set(given)):
        raise InputError(f"{PLACE}{key}.{min(extra)}: has no effect without type: {_PRIORITISED}")
    keys: dict[str, Any] = {"capacity": training.replay_size}
    keys |= {"alpha": 0.6, "beta": 0.4} if kind == _PRIORITISED else {}
    for name in keys:
        value = given.get(name, keys[name])
        keys[name] = value
        sound = (
            type(value) is int and value > 0 if name == "capacity" else type(value) in (int, float) and 0 <= value <= 1
        )
        if not sound:
            wanted = "an integer above 0" if name == "capacity" else "a number from 0 to 1"
            raise InputError(f"{PLACE}{key}.{name}: expected {wanted}, not {value!r:.40}")
    classes = (ArrayReplay, PrioritisedReplay) if fast else (SeededEpisodeReplay, SeededPrioritisedReplay)
    cls = classes[kind == _PRIORITISED]
    return {"type": f"{cls.__module__}.{cls.__name__}", "seed": seed} | keys
