# The four sweeps whose trends need more than `paper_laptop`'s 3 seeds.
format: 1
include:
  - energy_vs_user_cpu
  - energy_vs_users
  - twin_vs_no_twin
  - energy_vs_deviation
seeds: [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
training: {episodes: 300, batch_size: 128, checkpoints: 5}
evaluation: {test_episodes: 30}
