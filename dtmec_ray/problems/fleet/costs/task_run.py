"""The compiled `joint` allocation of one task at one server: unsplit, at the best share, or at a given share.

`price_w` is the Lagrange multiplier of the server's time. It sets the speed of both stages, and so the marginal cost of
a task at the server. The user's CPU runs at the same marginal cost. The best multiplier is the smallest at which the
task is on time and the multipliers of both sides add up to at least the latency's weight.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from dtmec_ray.problems.fleet.compiling import inner
from dtmec_ray.problems.offloading import physics

_send_time_s: Callable[..., Any] = inner(physics.send_time_s)
_send_power_w: Callable[..., Any] = inner(physics.send_power_w)
_send_saving_w: Callable[..., Any] = inner(physics.send_saving_w)
_compute_energy_j: Callable[..., Any] = inner(physics.compute_energy_j)
_compute_saving_w: Callable[..., Any] = inner(physics.compute_saving_w)
_ON_TIME = 1 + 1e-12
_MOST_STEPS = 200
_LONGEST_STEP = 3.0  # In the logarithm of the multiplier.


class Cpu(NamedTuple):
    kappa: float
    max_hz: float  # Its real speed at the cap.


class Link(NamedTuple):
    snr_per_w: float
    bandwidth_hz: float
    max_power_w: float
    bit_s: float  # The time of one bit at full power.
    full_price_w: float  # From this multiplier on, full power is optimal.


class Task(NamedTuple):
    bits: float
    cycles: float
    deadline_s: float
    cpu: Cpu  # The user's CPU.
    latency_w: float
    penalty_j: float


class Server(NamedTuple):
    """Behind `uplink`, a task is computed on `cpu` or, if the server `relays`, sent on over `backhaul`."""

    uplink: Link
    cpu: Cpu
    backhaul: Link
    relays: bool


class Stage(NamedTuple):
    """The duration and energy of one stage, for a whole task."""

    time_s: float
    energy_j: float
    slope_s: float  # The derivative of its time by the logarithm of the multiplier.


class Run(NamedTuple):
    """The result for one task. Its three durations are those of a whole task at the chosen speeds."""

    cost_j: float
    energy_j: float
    latency_s: float
    late: bool
    share: float
    send_s: float
    work_s: float
    local_s: float
    price_w: float


@inner
def link(snr_per_w: float, bandwidth_hz: float, max_power_w: float) -> Link:
    bit_s = _send_time_s(1.0, max_power_w, snr_per_w, bandwidth_hz)
    return Link(snr_per_w, bandwidth_hz, max_power_w, bit_s, _send_saving_w(1.0, bit_s, snr_per_w, bandwidth_hz))


@inner
def _sending(bits: float, over: Link, price_w: float) -> Stage:
    """The sending stage, slowed down until one more second saves only `price_w`."""
    if price_w >= over.full_price_w:
        return Stage(bits * over.bit_s, bits * over.bit_s * over.max_power_w, 0.0)
    # Halley's method on e^x (x - 1) + 1 = level, where x is the rate in nats for each second and hertz.
    level = price_w * over.snr_per_w
    x = math.log1p(math.sqrt(2 * level) + level / 8)
    for _ in range(20):
        rise = math.expm1(x)
        step = (rise * (x - 1) + x - level) / (x * (1 + rise))
        x -= step / (1 - step * (x + 1) / (2 * x))
        if abs(step) < 1e-5 * x:
            break
    time_s = bits * math.log(2) / (over.bandwidth_hz * x)
    power_w = _send_power_w(bits, time_s, over.snr_per_w, over.bandwidth_hz)
    return Stage(time_s, power_w * time_s, -time_s * level / (x * x * (1 + power_w * over.snr_per_w)))


@inner
def _computing(cycles: float, cpu: Cpu, price_w: float) -> Stage:
    """The computing stage, slowed down until one more second saves only `price_w`."""
    free_hz = (price_w / (2 * cpu.kappa)) ** (1 / 3)
    time_s = cycles / min(free_hz, cpu.max_hz)
    return Stage(time_s, _compute_energy_j(cycles, time_s, cpu.kappa), -time_s / 3 if free_hz < cpu.max_hz else 0.0)


@inner
def _working(task: Task, server: Server, price_w: float) -> Stage:
    if server.relays:
        return _sending(task.bits, server.backhaul, price_w)
    return _computing(task.cycles, server.cpu, price_w)


@inner
def _least_s(task: Task, server: Server) -> float:
    """A whole task's time on the server at its caps."""
    work_s = task.bits * server.backhaul.bit_s if server.relays else task.cycles / server.cpu.max_hz
    return task.bits * server.uplink.bit_s + work_s


@inner
def _run(task: Task, share: float, send: Stage, work: Stage, local_s: float, late: bool, price_w: float) -> Run:
    energy_j = share * (send.energy_j + work.energy_j)
    latency_s = share * (send.time_s + work.time_s)
    if share < 1:
        energy_j += (1 - share) * _compute_energy_j(task.cycles, local_s, task.cpu.kappa)
        latency_s = max(latency_s, (1 - share) * local_s)
    cost_j = energy_j + task.latency_w * latency_s + task.penalty_j * late
    return Run(cost_j, energy_j, latency_s, late, share, send.time_s, work.time_s, local_s, price_w)


@inner
def _at_caps(task: Task, server: Server, share: float, least_s: float) -> Run:
    send = _sending(task.bits, server.uplink, math.inf)
    work = _working(task, server, math.inf)
    return _run(task, share, send, work, task.cycles / task.cpu.max_hz, least_s > task.deadline_s * _ON_TIME, math.inf)


@inner
def run_locally(task: Task) -> Run:
    least_s = task.cycles / task.cpu.max_hz
    idle = Stage(0.0, 0.0, 0.0)
    local_s = max(min(_computing(task.cycles, task.cpu, task.latency_w).time_s, task.deadline_s), least_s)
    return _run(task, 0.0, idle, idle, local_s, least_s > task.deadline_s * _ON_TIME, 0.0)


@inner
def _local_side(task: Task, marginal_j: float) -> tuple[float, float]:
    """The user's rate in tasks per second, and its multiplier, at the marginal cost `marginal_j` of a task."""
    rate = min(math.sqrt(marginal_j / (3 * task.cpu.kappa * task.cycles)), task.cpu.max_hz) / task.cycles
    return rate, rate * (marginal_j - _compute_energy_j(task.cycles, 1 / rate, task.cpu.kappa))


@inner
def _stays_local(task: Task, server: Server) -> bool:
    """Whether the first bit costs more to send, however slowly, than to compute."""
    noise_w = 1 / server.uplink.snr_per_w + (1 / server.backhaul.snr_per_w if server.relays else 0.0)
    rate, price_w = _local_side(task, task.bits * math.log(2) / server.uplink.bandwidth_hz * noise_w)
    return price_w >= task.latency_w and rate * task.deadline_s * _ON_TIME >= 1


@inner
def best_run(task: Task, server: Server, splits: bool, first_w: float, tolerance: float) -> Run:
    """Newton's method on the log multiplier, from `first_w`. The cost is too low by at most `tolerance` squared."""
    server_s = _least_s(task, server)
    soonest = 1 / (1 + server_s * task.cpu.max_hz / task.cycles) if splits else 1.0
    if soonest * server_s * _ON_TIME >= task.deadline_s:
        return _at_caps(task, server, soonest, soonest * server_s)
    if splits and _stays_local(task, server):
        return run_locally(task)
    price_w = first_w if 0 < first_w < math.inf else 1.0
    low_w = 0.0
    high_w = math.inf
    for _ in range(_MOST_STEPS):
        send = _sending(task.bits, server.uplink, price_w)
        work = _working(task, server, price_w)
        server_s = send.time_s + work.time_s
        marginal_j = send.energy_j + work.energy_j + price_w * server_s
        local_rate, local_w = _local_side(task, marginal_j) if splits else (0.0, 0.0)
        rate = 1 / server_s + local_rate
        time_w = price_w + local_w
        rate_slope = -(send.slope_s + work.slope_s) / server_s**2
        if local_rate < task.cpu.max_hz / task.cycles:
            rate_slope += local_rate * price_w * server_s / (2 * marginal_j)
        for_deadline = -math.log(rate * task.deadline_s) * rate / max(rate_slope, 1e-300)
        for_latency = math.log(task.latency_w / time_w) * time_w / (price_w * (1 + local_rate * server_s))
        step = min(max(for_deadline, for_latency, -_LONGEST_STEP), _LONGEST_STEP)
        low_w, high_w = (price_w, high_w) if step > 0 else (low_w, price_w)
        if high_w < low_w * (1 + 1e-14):
            step = 0.0
        if abs(step) < tolerance:
            break
        price_w *= math.exp(step)
        if not low_w < price_w < high_w:
            price_w = math.sqrt(low_w * high_w)
    run = _run(task, 1 / (1 + local_rate * server_s), send, work, 1 / local_rate, False, price_w)
    # The search ends slightly off the optimum. The cost is corrected downwards, so that the lower bound stays valid.
    if for_deadline < for_latency:
        return Run(run.cost_j * (1 - step**2), *run[1:])
    return Run(run.cost_j + (time_w - task.latency_w) * (run.latency_s - task.deadline_s), *run[1:])


@inner
def run_at_share(task: Task, server: Server, share: float) -> Run:
    """Bisection on the log multiplier. If the task must be late at this share, it runs at the caps."""
    if share == 0:
        return run_locally(task)
    local_cycles = (1 - share) * task.cycles
    least_local_s = local_cycles / task.cpu.max_hz
    least_s = max(share * _least_s(task, server), least_local_s)
    if least_s > task.deadline_s * _ON_TIME:
        return _at_caps(task, server, share, least_s)
    low = -80.0
    high = 40.0
    for _ in range(50):
        middle = (low + high) / 2
        price_w = math.exp(middle)
        server_s = share * (_sending(task.bits, server.uplink, price_w).time_s + _working(task, server, price_w).time_s)
        time_w = price_w + _compute_saving_w(local_cycles, server_s, task.cpu.kappa)
        too_slow = server_s > task.deadline_s or (time_w < task.latency_w and server_s > least_local_s)
        low, high = (middle, high) if too_slow else (low, middle)
    price_w = math.exp(high)
    send = _sending(task.bits, server.uplink, price_w)
    work = _working(task, server, price_w)
    latency_s = max(share * (send.time_s + work.time_s), least_local_s)
    return _run(task, share, send, work, latency_s / (1 - share), False, price_w)


@inner
def relay_may_win(task: Task, server: Server, on_board: Run) -> bool:
    """False if relaying cannot beat `on_board`, because its second stage costs more at the same multiplier."""
    if on_board.cost_j > task.penalty_j or on_board.price_w == math.inf:
        return True
    if on_board.share == 0:
        return False
    price_w = on_board.price_w
    relay = _sending(task.bits, server.backhaul, on_board.price_w)
    on_board_j = _compute_energy_j(task.cycles, on_board.work_s, server.cpu.kappa) + price_w * on_board.work_s
    return bool(relay.energy_j + price_w * relay.time_s < on_board_j)
