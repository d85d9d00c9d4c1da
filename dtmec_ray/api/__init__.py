"""The Python API: what the command line does, with pandas frames for results."""

from dtmec_ray.api.explanations import Explanation, explain
from dtmec_ray.api.instances import AnyPolicy, Config, Result, TableLike, instance, score, solve
from dtmec_ray.api.policies import benchmark, evaluate, load_policy
from dtmec_ray.api.studies import load_results, report, run, status

__all__ = [
    "AnyPolicy",
    "Config",
    "Explanation",
    "Result",
    "TableLike",
    "benchmark",
    "evaluate",
    "explain",
    "instance",
    "load_policy",
    "load_results",
    "report",
    "run",
    "score",
    "solve",
    "status",
]
