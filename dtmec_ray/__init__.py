"""Digital-twin-assisted task offloading in UAV edge networks, on Ray.

The names in `__all__` are the public API. They load on first use, so importing the package is quick.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from dtmec_ray.version import __version__ as __version__

if TYPE_CHECKING:
    from dtmec_ray.api import (
        Explanation,
        Result,
        benchmark,
        evaluate,
        explain,
        instance,
        load_policy,
        load_results,
        report,
        run,
        score,
        solve,
        status,
    )
    from dtmec_ray.errors import DtmecError, InputError, InputWarning
    from dtmec_ray.execution.ray_start import embedded_ray
    from dtmec_ray.problems.custom.forking import fork
    from dtmec_ray.problems.diten.envs.agent import GymAgent
    from dtmec_ray.problems.diten.envs.single import DitenEnv
    from dtmec_ray.problems.diten.view import Decision, Policy, SlotView
    from dtmec_ray.problems.fleet.envs.agent import FleetAgent
    from dtmec_ray.problems.fleet.envs.parallel import FleetParallelEnv
    from dtmec_ray.problems.fleet.envs.single import FleetEnv
    from dtmec_ray.problems.fleet.view import FleetPolicy, FleetView
    from dtmec_ray.rllib_envs import register_with_rllib

__all__ = [
    "Decision",
    "DitenEnv",
    "DtmecError",
    "Explanation",
    "FleetAgent",
    "FleetEnv",
    "FleetParallelEnv",
    "FleetPolicy",
    "FleetView",
    "GymAgent",
    "InputError",
    "InputWarning",
    "Policy",
    "Result",
    "SlotView",
    "benchmark",
    "embedded_ray",
    "evaluate",
    "explain",
    "fork",
    "instance",
    "load_policy",
    "load_results",
    "register_with_rllib",
    "report",
    "run",
    "score",
    "solve",
    "status",
]
_HOMES = {
    "FleetPolicy": "problems.fleet.view",
    "FleetView": "problems.fleet.view",
    "InputWarning": "errors",
    "Decision": "problems.diten.view",
    "Policy": "problems.diten.view",
    "DitenEnv": "problems.diten.envs.single",
    "register_with_rllib": "rllib_envs",
    "SlotView": "problems.diten.view",
    "FleetAgent": "problems.fleet.envs.agent",
    "FleetEnv": "problems.fleet.envs.single",
    "FleetParallelEnv": "problems.fleet.envs.parallel",
    "GymAgent": "problems.diten.envs.agent",
    "DtmecError": "errors",
    "InputError": "errors",
    "fork": "problems.custom.forking",
    "embedded_ray": "execution.ray_start",
}

# ONNX Runtime reports to its makers unless this is set when it is imported.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

gymnasium.register("dtmec_ray/Diten-v0", entry_point="dtmec_ray.problems.diten.envs.single:DitenEnv")
gymnasium.register("dtmec_ray/Fleet-v0", entry_point="dtmec_ray.problems.fleet.envs.single:FleetEnv")
# Gymnasium refuses `wrappers` and the like for an id that has a vector env of its own, so that has a second id.
gymnasium.register(
    "dtmec_ray/FleetBatched-v0",
    entry_point="dtmec_ray.problems.fleet.envs.single:FleetEnv",
    vector_entry_point="dtmec_ray.problems.fleet.envs.vector:make_vector_env",
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dtmec_ray' has no attribute '{name}'")
    return getattr(import_module(f"dtmec_ray.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
