# The paper's Fig. 8: the users' own energy against task size.
format: 1
schemes: [paper_ddqn, local, greedy, {name: twin_ddqn, training: {episodes: 20}}, myopic, optimal]
seeds: [0, 1, 2]
sweep:
  scenario.task_mbit: [50, 75, 100, 125, 150]
