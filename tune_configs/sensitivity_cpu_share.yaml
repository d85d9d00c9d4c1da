# How the three savings move with the starting CPU share, which the paper does not give.
format: 1
schemes: [paper_ddqn, paper_dqn, fixed_cpu, greedy]
seeds: [0, 1, 2]
sweep:
  scenario.start_cpu_share: [0.25, 0.5, 0.75]
