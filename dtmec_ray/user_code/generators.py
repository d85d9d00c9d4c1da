"""A private state of the global random generators, for code that draws from those."""

import random
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator


class GlobalGenerators:
    """While it is entered, `np.random` and `random` draw from its own streams, and leave everyone else's alone.

    Swapping torch's generator takes longer than many an env's step, so that is done only when asked for.
    """

    def __init__(self, seed: int, *, with_torch: bool = False) -> None:
        self._numpy: Any = np.random.MT19937(seed)
        self._python = random.Random(seed).getstate()
        self._torch: Any = None
        if with_torch:
            import torch

            self._torch = torch.Generator().manual_seed(seed).get_state()

    def __enter__(self) -> None:
        self._swap()

    def __exit__(self, *error: object) -> None:
        self._swap()

    def _swap(self) -> None:
        numpy = get_bit_generator()
        python = random.getstate()
        set_bit_generator(self._numpy)
        random.setstate(self._python)
        self._numpy = numpy
        self._python = python
        if self._torch is not None:
            import torch

            state = torch.get_rng_state()
            torch.set_rng_state(self._torch)
            self._torch = state
