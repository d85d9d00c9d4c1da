"""Sizes beyond which input is refused at once. docs/configuration.md lists them."""

MAX_YAML_BYTES = 1_000_000
MAX_YAML_DEPTH = 20
MAX_YAML_ALIASES = 100
MAX_YAML_VALUES = 200_000
MAX_DATA_BYTES = 256_000_000
MAX_TRIALS = 20_000
MAX_UPLOAD_BYTES = 100_000_000  # The user's code and data that are uploaded to a cluster's nodes.
MAX_UPLOAD_FILES = 10_000
MAX_FINAL_STATE_BYTES = 200_000_000  # The state that each trial keeps for `continue_to`.
MAX_TOTALS_BYTES = 2_000_000  # The totals that each checkpoint keeps for metrics that are added later.

# Maps and instances of the offloading problems.
MAX_TASK_OPTIONS = 50_000_000
MAX_HOVER_POINTS = 1_000
MAX_TRACE_SAMPLES = 20_000_000
MAX_REPLAY_TASKS = 200_000
MAX_FLEET_POINTS = 20_000
MAX_FLEET_MOVES = 5_000_000
MAX_UAVS = 200
MAX_FLEET_SERVER_OPTIONS = 10_000_000
MAX_FLEET_TABLE_CELLS = 250_000_000
