# The paper's Fig. 10: system energy against the twin's deviation, at three task sizes.
format: 1
schemes: [paper_ddqn, paper_dqn, {name: twin_ddqn, training: {episodes: 20}}, myopic, optimal]
seeds: [0, 1, 2]
sweep:
  scenario.deviation_hz: [-1 GHz, 0, 1 GHz]
  scenario.task_mbit: [50, 100, 150]
