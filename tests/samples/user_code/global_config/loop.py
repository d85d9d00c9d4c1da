"""The usual way to vary a constant: set it in the module, then run."""

import settings
from model import Env

import dtmec_ray

for load in (1.0, 10.0):
    settings.LOAD = load
    study = {"scenario": {"env": Env}, "schemes": ["random"], "evaluation": {"test_episodes": 5}}
    for out in (f"out/load_{load}", "out/same"):
        try:
            rows = dtmec_ray.run(study, out, in_process=True)
            print("RESULT", load, out, rows["episode_return"].mean())
        except Exception as error:
            print("RESULT", load, out, error)
