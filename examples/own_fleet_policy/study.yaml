# Your own policy for a fleet, beside two rules and the optimum, with 2 and with 3 UAVs.
scenario: fleet
schemes: [{name: chaser, policy: "chaser:Chaser"}, kmeans, myopic, optimal]
evaluation: {test_episodes: 10}
sweep:
  scenario.uavs: [2, 3]
