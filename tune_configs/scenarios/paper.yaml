# The paper's published values, and ours where it gives none. `dtmec config` prints them all.
format: 1
