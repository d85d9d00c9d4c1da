"""python results/suite/build.py [SCENARIO...]: work out what the newest suite lacks, and leave what it has."""

import json
import sys
from pathlib import Path

from dtmec_ray.core.registry import load_scenario, problem_of
from dtmec_ray.files import write_atomically
from dtmec_ray.problems.offloading.analysis.explain import solutions
from dtmec_ray.problems.offloading.analysis.suite import FORMAT, MEASURES, VERSIONS, instance_digest, load_suite
from dtmec_ray.problems.offloading.layout import build_world
from dtmec_ray.studies.policies import find_policy, held_out

PAPERS = ("local", "greedy", "myopic", "lookahead", "twin_ddqn", "twin_general", "optimal")
FLEETS = ("hover", "random", "kmeans", "myopic", "lookahead", "twin_ddqn_fleet", "mappo_sets_fleet", "optimal")
# Episodes, allocation and policies. Under budgets `joint` would see the whole episode, which no policy does.
SCENARIOS = {
    "paper": (50, "joint", PAPERS),
    "battery": (50, "played", (*PAPERS, "twin_ddqn_battery")),
    "dear_flight": (50, "joint", PAPERS),
    "stale_twin": (50, "robust", PAPERS),
    "fleet": (50, "joint", FLEETS),
    "fleet_large": (10, "joint", FLEETS),
    "fleet_shared": (20, "joint", FLEETS),
}
PATH = Path(__file__).with_name(f"v{VERSIONS[-1]}.json")


def stored():
    return json.loads(PATH.read_text())["scenarios"] if PATH.exists() else {}


def rounded(value):
    return float(f"{value:.10g}")


def new_entry(scenario, allocation, cases):
    return {
        "scenario": scenario.model_dump(mode="json", exclude_defaults=True),
        "allocation": allocation,
        "digests": [instance_digest(case.instance) for case in cases],
        "bounds": [{key: rounded(j) for key, j in case.bounds.items()} for case in cases],
        "results": {},
    }


def save(name, added):
    every = stored() | {name: added}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(every[key])}" for key in SCENARIOS if key in every)
    write_atomically(PATH, f'{{"format": {FORMAT}, "scenarios": {{\n{lines}\n}}}}\n')


def main(names):
    for name in names:
        episodes, allocation, policies = SCENARIOS[name]
        scenario = load_scenario(name)
        problem, cases = problem_of(scenario), held_out(build_world(scenario), "test", episodes)
        if name not in [entry.name for entry in load_suite(version=VERSIONS[-1])]:
            save(name, new_entry(scenario, allocation, cases))
        (entry,) = load_suite([name], VERSIONS[-1])
        added = stored().get(name, {"results": {}})
        bounded = [problem.case(case.instance, case.seed, j) for case, j in zip(cases, entry.bounds, strict=True)]
        for policy in [policy for policy in policies if policy not in entry.results]:
            some = cases if policy == "optimal" else bounded
            rows = [solved.summary for solved in solutions(some, find_policy(problem, policy, []), allocation)]
            added["results"][policy] = {key: [rounded(row[key]) for row in rows] for key in MEASURES}
            save(name, added)


main(sys.argv[1:] or SCENARIOS)
