# The learners with a network over sets, beside the rules; about half an hour on 2 cores.
format: 1
scenario: fleet
schemes: [mappo_sets, sac_sets, kmeans, lookahead, optimal]
seeds: [0, 1, 2]
