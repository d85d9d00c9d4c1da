# The same rules on the large fleet, over 10 episodes.
format: 1
scenario: fleet_large
schemes: [local, hover, random, kmeans, myopic, lookahead, optimal]
evaluation: {test_episodes: 10}
