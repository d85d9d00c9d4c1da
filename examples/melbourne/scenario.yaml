# Melbourne's central business district, from the EUA data set (Lai et al., ICSOC 2018; MIT licence).
# Put its two files in this folder, or name them with --set scenario.devices=... and scenario.user_positions=...
devices: site-optus-melbCBD.csv
user_positions: users-melbcbd-generated.csv
hover_points: {clusters: 15}
