"""Bound and plan for `fleet_shared`, against those for `fleet`."""

import resource

import dtmec_ray
from benchmarks.common import spread, timed


def solve_s(scenario, seed, **keys):
    instance = dtmec_ray.instance(scenario, seed, **keys)
    return timed(lambda: dtmec_ray.solve(instance, "optimal"))


def measure():
    for scenario in ("fleet", "fleet_shared"):
        solve_s(scenario, 0, slots=2)  # Compiles.
    pairs = [(solve_s("fleet_shared", seed), solve_s("fleet", seed)) for seed in range(3)]
    return {
        "fleet_shared": {
            "episode_s": spread([shared_s for shared_s, _ in pairs]),
            "over_fleet": spread([shared_s / plain_s for shared_s, plain_s in pairs]),
            "process_peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        }
    }
