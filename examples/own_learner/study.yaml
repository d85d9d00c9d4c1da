# Three learners of your own beside built-in schemes and a rule.
format: 1
name: own_learner
scenario: {env: "servers:ServerEnv", metrics: [delay_s]}
schemes:
  - {name: my_ddqn, learner: "double_dqn:DoubleDqn", args: {width: 64}}
  - {name: sb3_ppo, learner: "sb3_ppo:Sb3Ppo"}
  - {name: recurrent_ppo, learner: "sb3_ppo:Sb3RecurrentPpo"}
  - ddqn
  - ppo
  - {name: quickest, policy: "servers:Quickest", args: {weight: 1}}
  - random
seeds: [0, 1]
training: {episodes: 120, checkpoints: 3, discount: 0.9}
