# How the three savings move with the noise power, which the paper does not give.
format: 1
schemes: [paper_ddqn, paper_dqn, fixed_cpu, greedy]
seeds: [0, 1, 2]
sweep:
  scenario.noise_w: [-70 dBm, -60 dBm, -55 dBm]
