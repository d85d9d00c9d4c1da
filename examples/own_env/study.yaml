# Three learners and two rules on the env in queues.py; a few minutes on 2 cores.
format: 1
name: own_env
scenario:
  env: queues:QueueEnv
  args: {users: 2}
  metrics: [energy_j, delay_s]
schemes: [td3, sac, ppo, random, {name: drift_plus_penalty, policy: "queues:DriftPlusPenalty"}]
seeds: [0, 1]
training: {episodes: 160, checkpoints: 4, discount: 0.9}
