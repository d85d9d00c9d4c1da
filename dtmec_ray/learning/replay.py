"""A uniform replay buffer in one array."""

from typing import Any

import numpy as np
import torch
from ray.rllib.core.columns import Columns
from ray.rllib.utils.replay_buffers import ReplayBuffer
from torch import Tensor

from dtmec_ray.arrays import Floats32


class ArrayReplay(ReplayBuffer):
    """A ring of rows: observation, next observation, action, reward, terminated.

    A batch is one gather, where RLlib's episode buffer makes a Python object per transition.
    """

    def __init__(self, capacity: int, seed: int = 0, **kwargs: Any) -> None:
        self.capacity = capacity
        self._rows: Floats32 = np.empty((0, 0), dtype=np.float32)
        self._added = 0
        self._rng = np.random.default_rng((seed, capacity))

    def __len__(self) -> int:
        return min(self._added, self.capacity)

    def add(self, batch: dict[str, np.ndarray], **kwargs: Any) -> None:
        """Store transitions given as columns."""
        columns = (Columns.OBS, Columns.NEXT_OBS, Columns.ACTIONS, Columns.REWARDS, Columns.TERMINATEDS)
        rows = np.column_stack([batch[column] for column in columns])
        if not self._added:
            self._rows = np.empty((self.capacity, rows.shape[1]), dtype=np.float32)
        self._rows[(self._added + np.arange(len(rows))) % self.capacity] = rows
        self._added += len(rows)

    def sample(self, num_items: int, **kwargs: Any) -> dict[str, Tensor]:
        """A batch with the columns that RLlib's DQN loss reads."""
        rows = torch.from_numpy(self._rows.take(self._rng.integers(len(self), size=num_items), axis=0))
        width = (rows.shape[1] - 3) // 2
        ones = torch.ones(())
        return {
            Columns.OBS: rows[:, :width],
            Columns.NEXT_OBS: rows[:, width:-3],
            Columns.ACTIONS: rows[:, -3].long(),
            Columns.REWARDS: rows[:, -2],
            Columns.TERMINATEDS: rows[:, -1],
            "weights": ones,
            "n_step": ones,
        }

    def get_state(self) -> dict[str, Any]:
        return {"rows": self._rows[: len(self)], "added": self._added, "rng": self._rng.bit_generator.state}

    def set_state(self, state: dict[str, Any]) -> None:
        self._added, self._rng.bit_generator.state = state["added"], state["rng"]
        self._rows = np.empty((self.capacity, state["rows"].shape[1]), dtype=np.float32)
        self._rows[: len(self)] = state["rows"]
