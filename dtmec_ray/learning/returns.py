"""n-step returns for episodes that run side by side."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from ray.rllib.core.columns import Columns

Step = dict[str, np.ndarray]


class NStepReturns:
    """Holds the last steps until their returns are known. Near the end a return is shorter, and needs no bootstrap."""

    def __init__(self, steps: int, discount: float) -> None:
        self._steps, self._discount = steps, discount
        self._open: deque[Step] = deque()

    def complete(self, step: Step) -> Iterator[Step]:
        """The transitions that `step` completes: from their own state to its next one, with the discounted rewards."""
        self._open.append(step)
        while len(self._open) >= (1 if step[Columns.TERMINATEDS][0] else self._steps):
            rewards = np.sum(
                [self._discount**age * each[Columns.REWARDS] for age, each in enumerate(self._open)], axis=0
            )
            ends = {column: step[column] for column in (Columns.NEXT_OBS, Columns.TERMINATEDS)}
            yield self._open.popleft() | ends | {Columns.REWARDS: rewards}
