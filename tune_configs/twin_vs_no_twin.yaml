# The paper's Fig. 9: with the twin, and polling instead at three message sizes.
format: 1
schemes: [paper_ddqn, no_twin, {name: twin_ddqn, training: {episodes: 20}}, myopic, optimal]
seeds: [0, 1, 2]
sweep:
  scenario.task_mbit: [50, 100, 150]
  scenario.poll_bits: [1e4, 1e5, 1e6]
