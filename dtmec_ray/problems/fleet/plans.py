"""From a route, and perhaps the tasks' options and shares, to a plan with powers and frequencies."""

import numpy as np

from dtmec_ray.arrays import Floats, Ints
from dtmec_ray.problems.fleet.costs import option_costs
from dtmec_ray.problems.fleet.instance import FleetInstance
from dtmec_ray.problems.fleet.planning.assignment import best_options
from dtmec_ray.problems.offloading import physics
from dtmec_ray.problems.offloading.allocation.timing import RULES, Group, Rule, make_plan, snap, time_groups
from dtmec_ray.problems.offloading.instance import Mode
from dtmec_ray.problems.offloading.plan import Plan


def plan_for(
    instance: FleetInstance,
    route: Ints,
    options: Ints | None = None,
    allocation: str = "joint",
    shares: Floats | None = None,
) -> Plan:
    """The plan of a route [N, U], with these options and shares [N, M] or else the cheapest."""
    if options is None:
        both_j = option_costs.route_costs_j(instance, route, allocation)
        options, _ = best_options(option_costs.ground_costs_j(instance, allocation), both_j, instance.channels)
    if option_costs.is_joint(instance, allocation) and instance.splits:
        return _split_plan(instance, route, options.reshape(instance.slots, -1), shares)
    _, target, uav = instance.destinations(route, options)
    return make_plan(instance, timed_groups(instance, route, options, RULES[allocation]), target, route, uav)


def timed_groups(instance: FleetInstance, route: Ints, options: Ints, rule: Rule) -> list[Group]:
    """Whole tasks, by their mode and their UAV's load."""
    mode, target, uav = instance.destinations(route, options)
    load = instance.load_of(uav)
    return [
        group
        for count, loaded in enumerate(instance.at_loads(), 1)
        for group in time_groups(loaded, np.where(load == count, mode, Mode.DROPPED), target, rule, uav)
    ]


def _split_plan(instance: FleetInstance, route: Ints, options: Ints, shares: Floats | None) -> Plan:
    from dtmec_ray.problems.fleet.costs.compiled_costs import CompiledCosts

    run, signal, backhaul_signal = CompiledCosts.of([instance]).runs(route, options, shares)
    c = instance.constants
    mode, target, uav = instance.destinations(route, options)
    load = instance.load_of(uav)
    bits = instance.task_bits.ravel()
    cycles = bits * instance.task_cycles_per_bit.ravel()
    deviation_hz = instance.deviation_hz
    # A stage that has nothing to do has no power and no frequency.
    send_s, work_s = np.where(run.share > 0, [run.send_s, run.work_s], np.nan)
    relay_s = np.where(mode == Mode.RELAY, work_s, np.nan)
    local_hz = snap(cycles / run.local_s + deviation_hz["user"].ravel(), c.user_max_cpu_hz)
    device_hz = snap(cycles / work_s + deviation_hz["device"].ravel(), c.device_max_cpu_hz)
    uav_hz = snap(cycles / work_s + deviation_hz["uav"].ravel() / load, c.uav_max_cpu_hz / load)
    tx_power_w = physics.send_power_w(bits, send_s, signal * load, c.bandwidth_hz / load)
    relay_power_w = physics.send_power_w(bits, relay_s, backhaul_signal * load, c.bandwidth_hz / load)
    return Plan(
        instance.users,
        mode,
        device=np.where(mode == Mode.DEVICE, target, -1),
        hover_point=np.where(uav >= 0, target, -1),
        tx_power_w=snap(tx_power_w, c.user_max_power_w),
        relay_power_w=snap(relay_power_w, c.uav_max_power_w / load),
        cpu_hz=np.select(
            [mode == Mode.LOCAL, mode == Mode.DEVICE, mode == Mode.UAV], [local_hz, device_hz, uav_hz], np.nan
        ),
        latency_s=run.latency_s,
        energy_j=run.energy_j,
        missed=run.late > 0,
        route=route,
        uav=uav,
        share=np.where(mode == Mode.LOCAL, np.nan, run.share),
        local_cpu_hz=np.where((mode == Mode.LOCAL) | (run.share == 1), np.nan, local_hz),
    )
