# The paper's method, trained with an exact twin and tested at other deviations.
format: 1
scenario: {deviation_hz: 0}
schemes: [paper_ddqn, greedy, myopic, optimal]
seeds: [0, 1, 2, 3, 4]
training: {episodes: 300, batch_size: 128, checkpoints: 5}
evaluation:
  test_episodes: 30
  sweep:
    scenario.deviation_hz: [-1 GHz, -0.5 GHz, 0, 0.5 GHz, 1 GHz]
