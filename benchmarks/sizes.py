"""Time and peak memory at ten times the users and at ten times the slots, over those at the paper's size."""

import statistics
import tracemalloc

import dtmec_ray
from benchmarks.common import spread, timed
from dtmec_ray.learning.policy_files import PolicyFiles
from dtmec_ray.problems.diten.costs import option_costs
from dtmec_ray.problems.diten.episodes import roll_out
from dtmec_ray.problems.diten.planning.route import best_options
from dtmec_ray.problems.diten.problem import PROBLEM
from dtmec_ray.problems.diten.refinement.refine import refine

SIZES = {"paper": {}, "users_x10": {"users": 60}, "slots_x10": {"slots": 1000}}
ROUNDS = 5


def stages(instance):
    costs = option_costs(instance, "joint")
    twin = PolicyFiles.find("twin_ddqn", []).controller(PROBLEM)
    options = best_options(instance, option_costs(instance, "fixed").cost_j)[0]
    return {
        "pricing": lambda: option_costs(instance, "joint"),
        "optimal": lambda: best_options(instance, costs.cost_j),
        "alternating": lambda: refine(instance, options, "alternating"),
        "joint": lambda: refine(instance, options, "joint"),
        "twin_rollout": lambda: roll_out(twin, [costs], [0]),
    }


def peak_bytes(function):
    """Python's and NumPy's allocations; a solver's own are not seen."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def measure():
    work = {size: stages(dtmec_ray.instance(**keys)) for size, keys in SIZES.items()}
    figures = {}
    for stage in work["paper"]:
        work["paper"][stage]()
        rounds = [{size: timed(work[size][stage]) for size in SIZES} for _ in range(ROUNDS)]
        peaks = {size: peak_bytes(work[size][stage]) for size in SIZES}
        figures[stage] = {"paper_ms": 1e3 * statistics.median(r["paper"] for r in rounds)} | {
            size: {"time": spread([r[size] / r["paper"] for r in rounds]), "memory": peaks[size] / peaks["paper"]}
            for size in list(SIZES)[1:]
        }
    return {"sizes": figures, "decision_us": 1e3 * figures["twin_rollout"]["paper_ms"] / 600}
