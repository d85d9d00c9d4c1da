# Every figure and claim of the paper at its own training budget; for a cluster.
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
seeds: [0, 1, 2, 3, 4]
training: {checkpoints: 10}
