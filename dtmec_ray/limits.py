"""Sizes beyond which input is refused at once. docs/configuration.md lists them."""

MAX_YAML_BYTES = 1_000_000
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 100
MAX_YAML_VALUES = 200_000
MAX_DATA_BYTES = 256_000_000
MAX_TRIALS = 20_000
MAX_CARRIED_BYTES = 100_000_000  # Of a user's code and data, sent to a cluster's nodes.
MAX_CARRIED_FILES = 10_000
MAX_FINAL_STATE_BYTES = 200_000_000  # For each trial, of what `continue_to` needs.
MAX_TOTALS_BYTES = 2_000_000  # For each checkpoint, of what the learning curve of a new metric needs.
