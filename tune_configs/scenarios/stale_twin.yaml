# The paper's scenario with a twin that is wrong, and pays to be put right every 5 slots.
format: 1
base: paper
twin_error: {spread: 0.1, memory: 0.98, sync_slots: 5, sync_j: 0.1}
