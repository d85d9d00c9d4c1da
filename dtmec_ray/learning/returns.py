"""n-step returns for episodes that run side by side."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from ray.rllib.core.columns import Columns

from dtmec_ray.learning.runner import ENDED, Step


class NStepReturns:
    """Holds the last steps until their returns are known.

    Before a termination a return is shorter, and needs no bootstrap. Before a truncation it would need one with another
    discount, so those n - 1 transitions are left out.
    """

    def __init__(self, steps: int, discount: float) -> None:
        self._steps, self._discount = steps, discount
        self._open: deque[Step] = deque()

    def complete(self, step: Step) -> Iterator[Step]:
        """The transitions that `step` completes: from their own state to its next one, with the discounted rewards."""
        self._open.append(step)
        if len(self._open) == self._steps:
            yield self._from(0)
            self._open.popleft()
        if self._open and step[ENDED].any():
            if (terminated := step[ENDED] & step[Columns.TERMINATEDS]).any():
                yield from (_rows(self._from(first), terminated) for first in range(len(self._open)))
            self._open = deque([] if step[ENDED].all() else (_rows(each, ~step[ENDED]) for each in self._open))

    def _from(self, first: int) -> Step:
        steps = list(self._open)[first:]
        rewards = np.sum([self._discount**age * each[Columns.REWARDS] for age, each in enumerate(steps)], axis=0)
        ends = {column: steps[-1][column] for column in (Columns.NEXT_OBS, Columns.TERMINATEDS)}
        return steps[0] | ends | {Columns.REWARDS: rewards}


def _rows(step: Step, kept: np.ndarray) -> Step:
    return {column: values[kept] for column, values in step.items()}
