# Double-DQN chooses who offloads, and CVXPY shares the CPU. The ablation shares it equally instead.
format: 1
name: convex_solver
scenario: {env: "offloading:OffloadingEnv", metrics: {delay_s: {better: lower}}}
schemes:
  - {name: DRL + solver, base: ddqn}
  - {name: DRL + equal shares, base: ddqn, env_args: {allocation: equal}}
  - greedy
  - random
seeds: [0, 1, 2]
training: {episodes: 200, checkpoints: 4, discount: 0, learning_starts: 100}
evaluation: {test_episodes: 30, validation_episodes: 5}
