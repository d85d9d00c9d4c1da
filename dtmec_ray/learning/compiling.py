"""`training.compile`: a learner's whole update as one C++ library, traced from the code that runs it otherwise.

At our sizes most of an update's time goes to torch's dispatch. The trace holds the loss, its gradient and Adam, with
the weights, the moments and the learning rate as inputs. So one library serves every seed and rate.
"""

import contextlib
import hashlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from torch import Tensor
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from dtmec_ray.errors import InputError, RunError
from dtmec_ray.learning.fast_path import TD_ERRORS, Batch, OnBatch
from dtmec_ray.user_code.calls import place_of

_OPTIONS = {
    "fallback_random": True,  # Random numbers are then those of an uncompiled update.
    "cpp.threads": 1,
    "compile_threads": 1,
}
# A batch of varying size is traced at a size that nothing else is likely to have, since equal sizes count as one.
_TRACED_ROWS = 1013
_ONLY_TRACING: ContextVar[bool] = ContextVar("only tracing", default=False)


@contextlib.contextmanager
def only_tracing() -> Iterator[None]:
    """For the check before a study: updates are traced, but neither compiled nor made."""
    from torch._inductor.cpp_builder import get_cpp_compiler

    try:
        get_cpp_compiler()
    except Exception:
        raise InputError(
            "training.compile: it needs a C++ compiler, and none was found; install g++, or name one in CXX"
        ) from None
    token = _ONLY_TRACING.set(True)
    try:
        yield
    finally:
        _ONLY_TRACING.reset(token)


class CompiledStep:
    """`step` reads a batch and `state`, changes some of that in place, and returns what it has learned."""

    def __init__(self, step: OnBatch, state: Sequence[Tensor], batch: Batch, *, rows_vary: bool) -> None:
        self._keys = list(batch)
        if rows_vary:
            rows = torch.arange(_TRACED_ROWS) % len(batch[self._keys[0]])
            batch = {key: values[rows] for key, values in batch.items()}
        inputs = [tensor.detach() for tensor in state]
        examples = [values.contiguous() for values in batch.values()]
        graph, self._names = _traced(step, state, self._keys, [*inputs, *examples], rows_vary=rows_vary)
        used = _drop_unused_inputs(graph, len(inputs))
        self._state = [inputs[index] for index in used]
        self._run = None
        if not _ONLY_TRACING.get():
            self._run = _loaded(_library(graph, self._state, examples, rows_vary=rows_vary))

    def __call__(self, batch: Batch) -> tuple[dict[str, float], Tensor | None]:
        """The single numbers that the step returns, and any TD errors."""
        if self._run is None:
            return dict.fromkeys(self._names, 0.0), None
        numbers, *td_errors = self._run([*self._state, *(batch[key].contiguous() for key in self._keys)])
        return dict(zip(self._names, numbers.tolist(), strict=True)), next(iter(td_errors), None)


class _Substituted(TorchFunctionMode):
    """Wherever the code reads one of the learner's own tensors, it gets the trace's input in its place."""

    def __init__(self, by_id: Mapping[int, Tensor]) -> None:
        super().__init__()
        self._by_id = by_id

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda each: self._by_id.get(id(each), each), (args, kwargs or {}))
        return function(*args, **kwargs)


def _traced(
    step: OnBatch, state: Sequence[Tensor], keys: list[str], inputs: list[Tensor], *, rows_vary: bool
) -> tuple[GraphModule, list[str]]:
    """The graph, and the names of the numbers in its first output. No real tensor is touched."""
    names: list[str] = []

    def function(*given: Tensor) -> list[Tensor]:
        by_id = {}
        for own, stand_in in zip(state, given, strict=False):
            by_id[id(own)] = stand_in.detach().requires_grad_() if own.requires_grad else stand_in
        with _Substituted(by_id):
            learned = step(dict(zip(keys, given[len(state) :], strict=True)))
        td_errors = [learned.pop(TD_ERRORS).detach()] if TD_ERRORS in learned else []
        names.extend(learned)
        return [torch.stack([value.detach().reshape(()) for value in learned.values()]), *td_errors]

    try:
        trace = make_fx(function, tracing_mode="symbolic" if rows_vary else "fake", _allow_non_fake_inputs=True)
        graph: GraphModule = trace(*inputs)
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0]:.200}"
        raise InputError(
            f"training.compile: the update cannot be traced ({cause}; {place_of(error)}). A network must use torch "
            "alone, and must not branch on the value of a tensor"
        ) from error
    graph.graph.eliminate_dead_code()
    return graph, names


def _drop_unused_inputs(graph: GraphModule, count: int) -> list[int]:
    """Among the first `count`. Returns the indices of those that stay."""
    used = []
    for index, node in enumerate(graph.graph.find_nodes(op="placeholder")[:count]):
        if node.users:
            used.append(index)
        else:
            graph.graph.erase_node(node)
    graph.graph.set_codegen(torch.fx.graph.CodeGen())
    graph.recompile()
    return used


def _library(graph: GraphModule, state: list[Tensor], batch: list[Tensor], *, rows_vary: bool) -> Path:
    """The first trial on a node compiles it, and the others wait for that."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    shapes = [(tensor.shape, tensor.stride(), tensor.dtype) for tensor in (*state, *batch)]
    constants = [(name, value.tolist()) for name, value in sorted(graph.named_buffers())]
    machine = (torch.__version__, torch.backends.cpu.get_cpu_capability(), _OPTIONS)
    name = hashlib.sha256(repr((graph.code, shapes, constants, machine)).encode()).hexdigest()[:24]
    folder = Path(cache_dir(), "dtmec")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.pt2"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                os.replace(_compiled(graph, state, batch, Path(scratch, path.name), rows_vary=rows_vary), path)
    return path


def _loaded(library: Path) -> Callable[[list[Tensor]], list[Tensor]]:
    """Without the wrapper that sorts its arguments anew at each call."""
    run: Callable[[list[Tensor]], list[Tensor]]
    run = torch._inductor.aoti_load_package(str(library), run_single_threaded=True).loader.run
    return run


def _compiled(graph: GraphModule, state: list[Tensor], batch: list[Tensor], path: Path, *, rows_vary: bool) -> Path:
    rows = {0: torch.export.Dim("rows")} if rows_vary else None
    sizes = (*[None] * len(state), *[rows] * len(batch))
    copies = tuple(tensor.clone() for tensor in (*state, *batch))
    try:
        # Compiling may run the graph, and must not take the trial's random numbers for that.
        with torch.random.fork_rng(devices=[]), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            program = torch.export.export(graph, copies, dynamic_shapes=sizes)
            torch._inductor.aoti_compile_and_package(program, package_path=str(path), inductor_configs=dict(_OPTIONS))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().splitlines()[0]:.200}"
        raise RunError(f"training.compile: compiling failed ({cause}); leave the key out") from error
    return path
