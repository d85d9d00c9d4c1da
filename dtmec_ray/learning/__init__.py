"""Networks, saved policies and their training in RLlib."""
