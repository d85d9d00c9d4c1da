"""Digital-twin-assisted task offloading in UAV edge networks, on Ray.

The public API is listed in `__init__.pyi`. Its names load on first use, so importing the package is quick.
"""

import os

import gymnasium
import lazy_loader

__version__ = "0.5.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# ONNX Runtime reports to its makers unless this is set when it is imported.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

gymnasium.register("dtmec_ray/Diten-v0", entry_point="dtmec_ray.problems.diten.envs.single:DitenEnv")
gymnasium.register("dtmec_ray/Fleet-v0", entry_point="dtmec_ray.problems.fleet.envs.single:FleetEnv")
# Gymnasium refuses `wrappers` and the like for an id that has a vector env of its own, so that has a second id.
gymnasium.register(
    "dtmec_ray/FleetBatched-v0",
    entry_point="dtmec_ray.problems.fleet.envs.single:FleetEnv",
    vector_entry_point="dtmec_ray.problems.fleet.envs.single:make_vector_env",
)
