"""The two convex programs: the paper's CPU step (P1.3), and `joint` under budgets."""

import warnings
from typing import Any

import cvxpy
import numpy as np
from scipy import sparse

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.errors import RunError
from dtmec_ray.problems.diten.costs import budgets_j, option_payer, spending_j
from dtmec_ray.problems.diten.refinement.schedule import Schedule
from dtmec_ray.problems.offloading.allocation.stages import Stages
from dtmec_ray.problems.offloading.instance import Mode

cp: Any = cvxpy  # Its atoms are only partly typed.


class _Program:
    """Minimises the energy of some tasks within the budgets, while the others keep theirs."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule
        self.constraints: list[Any] = []
        self._kept_j = np.array(schedule.energy_j())
        self._terms: list[tuple[Ints, Any]] = []

    def vary(self, task: Ints, *, user_j: Any = None, helper_j: Any = None) -> None:
        """Replace the tasks' present energy by convex expressions."""
        instance = self.schedule.instance
        payers = (task % instance.users, option_payer(instance)[self.schedule.options[task]])
        for side, energy_j in enumerate((user_j, helper_j)):
            if energy_j is not None:
                self._kept_j[side, task] = 0
                self._terms.append((payers[side], energy_j))

    def solve(self, margin: float) -> str:
        """Solve with each budget reduced by the share `margin`, and return CVXPY's status."""
        if not self._terms:
            return str(cp.INFEASIBLE)
        instance = self.schedule.instance
        room_j = budgets_j(instance) * (1 - margin) - spending_j(instance, self.schedule.options, *self._kept_j)
        payer = np.concatenate([payer for payer, _ in self._terms])
        energy_j = cp.hstack([energy_j for _, energy_j in self._terms])
        bound = np.intersect1d(np.flatnonzero(np.isfinite(room_j)), payer)
        constraints = list(self.constraints)
        if len(bound):
            pays = sparse.csr_array((np.ones(len(payer)), (payer, np.arange(len(payer)))))
            constraints.append(pays[bound] @ energy_j <= room_j[bound])
        scale_j = np.mean(self.schedule.energy_j())
        problem = cp.Problem(cp.Minimize(sum(cp.sum(term) for _, term in self._terms) / scale_j), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate solution is judged by its own budgets.
            try:
                problem.solve(solver=cp.CLARABEL, max_threads=1)
            except cp.SolverError:
                return str(cp.SOLVER_ERROR)
        return str(problem.status)


def cpu_step(schedule: Schedule) -> Schedule:
    """The cheapest CPU frequencies at the present powers.

    The variable is the real speed over the slowest that meets the deadline, which keeps the
    program well scaled: energy is a x^2 for the CPU and b / x for the hover.
    """
    program = _Program(schedule)
    speedups = {}
    for group in schedule.groups:
        stages = group.stages
        send_s = group.timing.send_s
        if stages.mode == Mode.RELAY:
            continue
        slowest = stages.fit(send_s, stages.window_s)
        # A task at the slowest speed already, and with no hover to save, cannot gain.
        free = (slowest.work_s > stages.fastest.work_s * (1 + 1e-9)) & (
            (group.timing.work_s < slowest.work_s * (1 - 1e-9)) | (stages.hover_w > 0)
        )
        if not free.any():
            continue
        x = cp.Variable(int(free.sum()))
        speedups[stages.mode] = (free, slowest.work_s, x)
        program.constraints += [x >= 1, x <= (slowest.work_s / stages.fastest.work_s)[free]]
        cpu_j = cp.multiply((stages.kappa * stages.cycles**3 / slowest.work_s**2)[free], cp.square(x))
        if stages.mode == Mode.LOCAL:
            program.vary(group.task[free], user_j=cpu_j + stages.poll_j[free])
        elif stages.hover_w == 0:
            program.vary(group.task[free], helper_j=cpu_j)
        else:
            busy_s = send_s[free] + cp.multiply(slowest.work_s[free], cp.inv_pos(x))
            program.vary(group.task[free], helper_j=cpu_j + stages.hover_w * busy_s)
    if not speedups:
        return schedule
    status = program.solve(0.0)
    if status not in cp.settings.SOLUTION_PRESENT:
        if schedule.instance.constants.has_budgets and schedule.slack_j().min() < 1e-6:
            return schedule  # A budget spent to the last joule leaves the solver no interior.
        raise RunError(f"the CPU step was not solved: CVXPY reports '{status}'")
    timings = []
    for group in schedule.groups:
        work_s = group.timing.work_s.copy()
        if group.stages.mode in speedups:
            free, slowest_s, x = speedups[group.stages.mode]
            # An interior-point solver stops just short of the bound that it converges to.
            work_s[free] = slowest_s[free] / np.where(x.value < 1 + 1e-6, 1.0, x.value)
        timings.append(group.stages.fit(group.timing.send_s, work_s))
    result = schedule.retimed(timings)
    return result if result.objective_j() <= schedule.objective_j() and result.within_budgets() else schedule


def joint_within_budgets(schedule: Schedule) -> Schedule | None:
    """The cheapest timing of all tasks together, or None if no timing keeps the budgets."""
    program = _Program(schedule)
    variables = {}
    for group in schedule.groups:
        stages = group.stages
        free = stages.window_s > np.add(*stages.fastest) * (1 + 1e-9)
        if stages.mode == Mode.LOCAL or not free.any():
            continue
        send_s = cp.Variable(int(free.sum()))
        work_s = cp.Variable(int(free.sum()))
        variables[stages.mode] = (free, send_s, work_s)
        program.constraints += [
            send_s >= stages.fastest.send_s[free],
            work_s >= stages.fastest.work_s[free],
            send_s + work_s <= stages.window_s[free],
        ]
        if stages.mode == Mode.RELAY:
            work_j = _send_j(program, stages, free, work_s, stages.relay_snr_per_w)
        else:
            window_s = stages.window_s[free]
            work_j = cp.multiply(stages.kappa * stages.cycles[free] ** 3 / window_s**2, cp.power(work_s / window_s, -2))
        program.vary(
            group.task[free],
            user_j=_send_j(program, stages, free, send_s, stages.uplink_snr_per_w) + stages.poll_j[free],
            helper_j=work_j + stages.hover_w * (send_s + work_s),
        )
    for margin in (0.0, 1e-5):
        status = program.solve(margin)
        if status == cp.INFEASIBLE:
            return None
        if status not in cp.settings.SOLUTION_PRESENT:
            continue
        timings = []
        for group in schedule.groups:
            durations_s = np.array(group.timing)
            if group.stages.mode in variables:
                free, send_s, work_s = variables[group.stages.mode]
                durations_s[:, free] = send_s.value, work_s.value
            timings.append(group.stages.fit(*durations_s))
        if (result := schedule.retimed(timings)).within_budgets():
            return result
    return None


def _send_j(program: _Program, stages: Stages, free: np.ndarray, duration_s: Any, snr_per_w: Floats) -> Any:
    """t (e^(a/t) - 1) / snr as an exponential cone, scaled by 1 + snr so that near links stay well posed."""
    snr = snr_per_w[free]
    scaled = cp.Variable(len(snr))
    nats_s = stages.bits[free] * np.log(2) / stages.constants.bandwidth_hz
    program.constraints.append(cp.ExpCone(nats_s - cp.multiply(np.log1p(snr), duration_s), duration_s, scaled))
    return cp.multiply(1 + 1 / snr, scaled) - duration_s / snr
