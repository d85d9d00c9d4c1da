# The public API. `lazy_loader` reads this file when the package is imported.
from .api.instances import Explanation as Explanation
from .api.instances import Result as Result
from .api.instances import explain as explain
from .api.instances import instance as instance
from .api.instances import score as score
from .api.instances import solve as solve
from .api.policies import benchmark as benchmark
from .api.policies import evaluate as evaluate
from .api.policies import load_policy as load_policy
from .api.studies import load_results as load_results
from .api.studies import report as report
from .api.studies import run as run
from .api.studies import status as status
from .errors import DtmecError as DtmecError
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .execution.ray_start import embedded_ray as embedded_ray
from .problems.custom.own_rules import fork as fork
from .problems.diten.envs.agents import GymAgent as GymAgent
from .problems.diten.envs.single import DitenEnv as DitenEnv
from .problems.diten.view import Decision as Decision
from .problems.diten.view import Policy as Policy
from .problems.diten.view import SlotView as SlotView
from .problems.fleet.envs.agent import FleetAgent as FleetAgent
from .problems.fleet.envs.parallel import FleetParallelEnv as FleetParallelEnv
from .problems.fleet.envs.single import FleetEnv as FleetEnv
from .problems.fleet.view import FleetPolicy as FleetPolicy
from .problems.fleet.view import FleetView as FleetView
from .rllib_envs import register_with_rllib as register_with_rllib

__version__: str
