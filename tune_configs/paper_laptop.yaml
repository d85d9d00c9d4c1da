# The same as `paper` with 300 episodes at batch 128 and 3 seeds.
format: 1
include:
  - convergence
  - energy_vs_task_size
  - energy_vs_users
  - user_energy_vs_task_size
  - twin_vs_no_twin
  - energy_vs_deviation
  - energy_vs_user_cpu
  - sensitivity_noise
  - sensitivity_device_kappa
  - sensitivity_cpu_share
seeds: [0, 1, 2]
training: {episodes: 300, batch_size: 128, checkpoints: 5}
evaluation: {test_episodes: 30}
