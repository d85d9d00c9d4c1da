# Eight UAVs serve 80 users on 1600 x 1600 m.
format: 1
base: fleet
uavs: 8
users: 80
uav_channels: 8
area_m: [1600, 1600]
hover_points: {grid: [40, 40]}
devices: {grid: [3, 3]}
