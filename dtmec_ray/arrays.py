"""Array types, and sampling under an action mask."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Floats32 = NDArray[np.float32]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def pick_allowed(allowed: Bools, draws: Floats) -> Ints:
    """[E] Pick one allowed column of each row. The pick is uniform if `draws` are uniform on [0, 1)."""
    rank = allowed.cumsum(axis=1)
    columns: Ints = (rank > (draws * rank[:, -1])[:, None]).argmax(axis=1)
    return columns
