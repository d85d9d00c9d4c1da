# dtmec run examples/own_map/study.yaml
# A made-up campus: every position and task in these files is synthetic.
name: own_map
scenario:
  users: 3
  slots: 20
  devices: devices.csv
  hover_points: {clusters: 6}
  traces: walks.csv
  tasks: tasks.csv
  bandwidth_hz: 100 MHz
  noise_w: -60 dBm
  uav_altitude_m: 300 m
schemes: [twin_ddqn, greedy, myopic, optimal]
seeds: [0, 1]
evaluation: {test_episodes: 20}
