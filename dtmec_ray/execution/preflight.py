"""Checks before Ray starts: users' code and policies are tried once, and the trials must fit into memory."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import psutil

from dtmec_ray.core.registry import problem_of
from dtmec_ray.core.world import Split
from dtmec_ray.errors import BudgetError, InputError
from dtmec_ray.learning.agent_config import AgentConfig
from dtmec_ray.runs.pending_work import memory_bytes
from dtmec_ray.studies.jobs import TEST, Cell, TrialJob, Work, is_test_point
from dtmec_ray.studies.policies import BuiltInRule
from dtmec_ray.studies.study import Search
from dtmec_ray.user_code.plugins import context_of

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def preflight(work: Work) -> None:
    """Raise `InputError` for a scheme that could not even start."""
    by_problem = defaultdict(list)
    for world in work.worlds.values():
        by_problem[problem_of(world.scenario)].append(world)
    for problem, worlds in by_problem.items():
        problem.check_worlds(worlds, work.study.source.name)
    _check_traces(work)
    _check_episodes(work)
    split: Split = "validation" if work.tunings else "test"  # Tuning comes first, and sees no test episode.
    seen = set()
    for cell in (*work.cells, *work.tuning_cells):
        kind = (cell.part, cell.scheme, id(cell.world), _settings(cell), cell.setting is None)
        if kind not in seen:
            seen.add(kind)
            try:
                with context_of(cell.plugins):
                    _try(cell, split)
                    _check_first_rung(cell, work.study.parts[cell.part].search)
            except InputError as error:
                at = "".join(f", at {key}={value}" for key, value in cell.point.items() if key.startswith(TEST))
                raise InputError(f"{work.study.source.name}: scheme {cell.scheme}{at}: {error}") from None


def _check_episodes(work: Work) -> None:
    """No test episode may also be a training or validation episode."""
    for name, part in work.study.parts.items():
        cells = [cell for cell in work.cells if cell.part == name]
        tuning = [cell for cell in work.tuning_cells if cell.part == name]
        counts: dict[Split, int] = {"test": part.evaluation.test_episodes}
        if tuning or part.compares_settings or any(cell.trial for cell in cells):
            counts["validation"] = part.evaluation.validation_episodes
        budget = max((cell.trial.training.total_episodes for cell in (*cells, *tuning) if cell.trial), default=0)
        trained_on = {cell.test_set for cell in cells if cell.trial and not is_test_point(cell.point)}
        for test_set, world in {cell.test_set: cell.world for cell in cells}.items():
            own: dict[Split, int] = counts | {"train": budget} if test_set in trained_on else counts
            try:
                work.test_sets[test_set] = problem_of(world.scenario).check_episodes(world, own)
            except InputError as error:
                raise InputError(f"{work.study.source.name}: scenario: {error}") from None


def _check_first_rung(cell: Cell, search: Search) -> None:
    """Settings that have not learned yet are all equal, and ASHA would stop them by their order."""
    trial = cell.trial
    races = search.scheduler == "asha" and (cell.setting is not None or search.keep == "all")
    if trial and races and isinstance(trial.agent, AgentConfig) and len(trial.training.stops) > 2:
        try:
            trial.agent.require_update(trial.world, trial.training, trial.training.stops[1])
        except BudgetError as error:
            raise InputError(f"scheduler: asha compares settings at the first checkpoint, but {error}") from None


def _check_traces(work: Work) -> None:
    for cell in {cell.part: cell for cell in reversed(work.cells)}.values():
        try:
            if cell.evaluation.trace:
                problem_of(cell.world.scenario).check_trace(cell.world, cell.evaluation.trace)
        except InputError as error:
            raise InputError(f"{work.study.source.name}: evaluation.trace: {error}") from None


def _settings(cell: Cell) -> str:
    if trial := cell.trial:
        return repr((id(trial.world), is_test_point(cell.point), trial.training, getattr(trial.agent, "args", None)))
    return repr(getattr(cell.policy, "args", None))


def _try(cell: Cell, split: Split) -> None:
    policy = cell.policy
    if isinstance(policy, TrialJob):
        if not is_test_point(cell.point):
            policy.agent.check(cell.world, policy.training)
            return
        policy = policy.agent.untrained_policy(policy.world, policy.training)
    if not isinstance(policy, BuiltInRule) or policy.args is not None:
        problem = problem_of(cell.world.scenario)
        problem.try_controller(policy.controller(problem), cell.world.draw(split, 0))


def gigabytes(size_bytes: float) -> str:
    return f"{size_bytes / 1e9:,.1f} GB"


def machine_bytes() -> int:
    """The machine's memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limits)


def trials_at_once(jobs: Iterable[TrialJob]) -> int:
    """How many copies of the largest trial fit into memory. Raises `InputError` if not even one does."""
    largest = max(jobs, key=memory_bytes)
    count = int(machine_bytes() // memory_bytes(largest))
    if not count:
        raise InputError(
            f"the trial {largest.label} needs about {gigabytes(memory_bytes(largest))} of memory, and this machine has "
            f"{gigabytes(machine_bytes())}; lower training.replay_size, parallel_episodes, batch_size or hidden"
        )
    return count
