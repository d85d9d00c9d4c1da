"""The choice between ONNX Runtime and plain torch. A resumed trial must make the same one."""

import logging
from collections.abc import Callable
from typing import Any

from torch import Tensor

OnTensors = Callable[[dict[str, Tensor]], Any]
# Graphs for this many batch sizes are cached. PPO's batch sizes vary with the lengths of its episodes.
_MOST_KEPT = 32
_MOST_KEPT_NUMBERS = 20_000_000


class Engine:
    """Runs functions of a batch, compiled or in plain torch. `numbers` estimates the floats in one compiled graph."""

    def __init__(self, *, may_compile: bool, numbers: int) -> None:
        self._may_compile = may_compile
        self._untraceable: set[str] = set()
        self.would_pay = False  # Whether enough updates remain for compiling to pay. Set for each rollout.
        self._most_kept = min(_MOST_KEPT, 2 + _MOST_KEPT_NUMBERS // numbers)
        self._compiled: dict[tuple[str, int], OnTensors] = {}

    def run(self, name: str, function: OnTensors, batch: dict[str, Tensor]) -> Any:
        """Call `function`. One name must always mean the same function. The result is valid until the next call."""
        if not (self._may_compile and self.would_pay) or name in self._untraceable:
            return function(batch)
        key = (name, next(iter(batch.values())).shape[0])
        compiled = self._compiled.pop(key, None) or self._compile(name, function, batch)
        self._compiled[key] = compiled
        if len(self._compiled) > self._most_kept:
            del self._compiled[next(iter(self._compiled))]
        return compiled(batch)

    def forget(self) -> None:
        """Drop the compiled graphs, after a tensor that they read has been replaced."""
        self._compiled.clear()

    def _compile(self, name: str, function: OnTensors, batch: dict[str, Tensor]) -> OnTensors:
        from dtmec_ray.learning.compiling.session import CompiledFunction

        try:
            return CompiledFunction(function, batch)
        except Exception as error:  # Any fault of the function itself is raised again by its plain call.
            logging.getLogger(__name__).info("%s runs in plain torch: %s", name, error)
            self._untraceable.add(name)
            return function
