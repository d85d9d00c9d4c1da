"""A few iterations of TorchRL's MAPPO on the PettingZoo env, and its score. Needs `pip install torchrl`."""

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

import dtmec_ray

torch.set_num_threads(1)
torch.manual_seed(0)
fleet = dtmec_ray.FleetParallelEnv("fleet", reward="marginal")
env = PettingZooWrapper(fleet, categorical_actions=True, seed=0)
seen, logits, value = (("uav", key) for key in ("observation", "logits", "state_value"))
sizes = {"n_agent_inputs": fleet.observation_space("uav_0").shape[0], "n_agents": 3, "share_params": True}
network = MultiAgentMLP(n_agent_outputs=9, centralized=False, **sizes)
actor = ProbabilisticActor(
    TensorDictModule(network, [seen], [logits]),
    in_keys=[logits],
    out_keys=[env.action_key],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = TensorDictModule(MultiAgentMLP(n_agent_outputs=1, centralized=True, **sizes), [seen], [value])
loss = ClipPPOLoss(actor, critic)
loss.set_keys(
    reward=env.reward_key, action=env.action_key, value=value, done=("uav", "done"), terminated=("uav", "terminated")
)
loss.make_value_estimator(gamma=0.95, lmbda=0.8)
optimiser = torch.optim.Adam(loss.parameters(), 1e-3)
for iteration in range(5):
    with torch.no_grad():
        batch = loss.value_estimator(env.rollout(400, actor, break_when_any_done=False))
    for _ in range(10):
        terms = loss(batch)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
        optimiser.step()
    print(f"iteration {iteration}: mean reward {batch['next', 'uav', 'reward'].mean():.2f}")


def act(observations):
    moves = network(torch.from_numpy(np.stack(list(observations.values())))).argmax(dim=1)
    return dict(zip(observations, moves.tolist(), strict=True))


print(
    dtmec_ray.evaluate(dtmec_ray.FleetAgent(act, agents="uavs"), "fleet", episodes=2)[["objective_j", "lower_bound_j"]]
)
