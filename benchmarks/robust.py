"""The time to price every option under `robust`, over that under `joint`, on the same instance."""

import dtmec_ray
from benchmarks.common import spread, timed
from dtmec_ray.problems.diten.costs import option_costs
from dtmec_ray.problems.fleet.planning.optimum import planner_for


def ratio(price, instance, rounds):
    def seconds(allocation):
        return timed(lambda: price(instance, allocation))

    seconds("robust")
    return spread([seconds("robust") / seconds("joint") for _ in range(rounds)])


def measure():
    paper, fleet = dtmec_ray.instance("stale_twin"), dtmec_ray.instance("fleet", twin_error={})
    return {"robust_over_joint": {"stale_twin": ratio(option_costs, paper, 15), "fleet": ratio(planner_for, fleet, 3)}}
