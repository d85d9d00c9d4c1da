# The paper's Fig. 7: system energy against the number of users.
format: 1
schemes: [paper_ddqn, paper_dqn, fixed_cpu, greedy, {name: twin_ddqn, training: {episodes: 20}}, myopic, optimal]
seeds: [0, 1, 2]
sweep:
  scenario.users: [4, 6, 8, 10]
