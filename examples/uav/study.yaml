# A paper's whole evaluation section, on the env in uav.py.
format: 1
name: uav
scenario:
  env: uav:UavEnv
  args: {users: 4, bandwidth_mhz: 2}
  metrics:
    energy_j: {better: lower}
    delay_s: {over_steps: mean, better: lower, cdf: true}
    drop_rate: {ratio: [dropped, tasks], better: lower}
schemes:
  - {name: shaped, base: td3, train_args: {shaped: true}}
  - td3  # The ablation: the same learner on the plain reward.
  - {name: centre, policy: "uav:ToTheCentre", args: {power: 0.5}, search: {args.power: {uniform: [0.1, 1]}}}
seeds: [0, 1, 2]
training: {episodes: 150, checkpoints: 5, discount: 0.9, hidden: [64, 64]}
search: {keep: best, samples: 4, space: {training.learning_rate: {loguniform: [1e-4, 1e-2]}}}
sweep: {scenario.args.users: [2, 4, 6]}
evaluation:
  sweep: {scenario.args.bandwidth_mhz: [1, 2, 4]}
  trace: [uav_xy, users_xy, queue_mbit]
figures:
  labels:
    shaped: TD3, shaped reward
    td3: TD3
    centre: Fly to centre
    scenario.args.users: Number of users $M$
    delay_s: Mean delay (s)
    uav_xy: UAV (m)
