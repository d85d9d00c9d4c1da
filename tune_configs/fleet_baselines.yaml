# Every rule for the fleet beside its bound; about five minutes on 2 cores.
format: 1
scenario: fleet
schemes: [local, hover, random, kmeans, myopic, lookahead, optimal]
