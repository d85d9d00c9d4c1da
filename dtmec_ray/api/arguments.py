"""What the API's functions take."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from dtmec_ray.problems.diten.custom import Policy
from dtmec_ray.problems.diten.envs.batch import GymAgent
from dtmec_ray.problems.fleet.view import FleetPolicy

Config = str | Path | Mapping[str, Any]
AnyPolicy = str | Path | type[Policy] | Policy | type[FleetPolicy] | FleetPolicy | GymAgent
TableLike = str | Path | pd.DataFrame
