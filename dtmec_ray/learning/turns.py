"""Transitions of agents that act in turn. As in RLlib, each runs from an agent's action to its next observation."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
from ray.rllib.core.columns import Columns

ENDED = "ended"  # Whether the row's episode has ended, by termination or by truncation.
# Only where agents may come and go: whether the row's agent acted in the step, and whether it is out of play since.
ACTED = "acted"
LEFT = "left"
WAITING = "waiting"  # Only in a step after which some agent waits for its next turn.
# Arrays by RLlib's column names, with a row for each agent of each episode. A state has a row for each episode.
Step = dict[str, np.ndarray]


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
