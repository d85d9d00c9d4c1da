# The paper's Fig. 11: system energy against the users' CPU cap.
format: 1
schemes: [paper_ddqn, local, greedy, {name: twin_ddqn, training: {episodes: 20}}, myopic, optimal]
seeds: [0, 1, 2]
sweep:
  scenario.user_max_cpu_hz: [1 GHz, 2 GHz, 4 GHz, 6 GHz]
