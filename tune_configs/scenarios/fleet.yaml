# Three UAVs serve 20 users on a square kilometre, near the values that later work uses.
format: 1
problem: fleet
