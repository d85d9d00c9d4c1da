"""Records the operations that a function of tensors makes, its backward pass included.

It takes about as long as 20 plain calls. torch's exporter takes seconds, which is longer than many a whole trial.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor
from torch._decomp import get_decompositions
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten

# These read at most the shape of their tensor.
_FACTORIES = {
    aten.empty_like, aten.full_like, aten.lift_fresh, aten.new_empty, aten.new_full, aten.new_ones, aten.new_zeros,
    aten.ones_like, aten.zeros_like,
}  # fmt: skip
_DRAWS = {
    aten.bernoulli_.float, aten.exponential_.default, aten.normal_.default, aten.rand.default, aten.rand_like.default,
    aten.randn.default, aten.randn_like.default, aten.uniform_.default,
}  # fmt: skip
_LEAVING_TORCH = {"__array__", "__dlpack__", "numpy", "tolist"}
# torch decomposes these into simpler operations.
_DECOMPOSED = [
    aten._log_softmax_backward_data, aten._softmax_backward_data, aten.addcdiv, aten.addcmul, aten.elu,
    aten.elu_backward, aten.gelu, aten.gelu_backward, aten.hardtanh, aten.hardtanh_backward, aten.huber_loss,
    aten.huber_loss_backward, aten.leaky_relu, aten.leaky_relu_backward, aten.linalg_vector_norm, aten.logsumexp,
    aten.masked_fill, aten.masked_fill_, aten.mse_loss, aten.mse_loss_backward, aten.nan_to_num,
    aten.native_layer_norm, aten.native_layer_norm_backward, aten.sigmoid_backward, aten.silu, aten.silu_backward,
    aten.softplus, aten.softplus_backward, aten.stack, aten.tanh_backward,
    aten.unbind,
]  # fmt: skip
_DECOMPOSITIONS = get_decompositions(_DECOMPOSED)


class UntraceableError(Exception):
    """One trace would not be valid for every call."""


@dataclass(eq=False)
class Value:
    """An `input` is read from its tensor at each call. A `result` is computed from other values."""

    tensor: Tensor
    kind: Literal["input", "constant", "result"]


@dataclass
class Operation:
    name: str  # Such as `add.Tensor`. An in-place operation has the name of its out-of-place form.
    arguments: list[Any]  # All arguments of its schema, with a `Value` for each tensor.
    results: list[Value]


@dataclass
class Trace:
    operations: list[Operation] = field(default_factory=list)
    # Each fills an input with random numbers from torch, in the order in which the function draws them.
    draws: list[Callable[[], Any]] = field(default_factory=list)
    returned: Any = None  # With a `Value` for each tensor.

    def needed(self) -> list[Operation]:
        """The operations on which the returned values depend."""
        wanted = set(tree_leaves(self.returned))
        needed = []
        for operation in reversed(self.operations):
            if wanted.intersection(operation.results):
                needed.append(operation)
                wanted.update(each for each in tree_leaves(operation.arguments) if isinstance(each, Value))
        return needed[::-1]


def traced(function: Callable[[], Any]) -> Trace:
    """Trace one call of the function. Existing tensors and torch's random state are left unchanged."""
    recorder = _Recorder()
    with torch.random.fork_rng(devices=[]), _WithinTorch(), recorder:
        returned = function()
    recorder.trace.returned = tree_map_only(Tensor, recorder.value_of, returned)
    return recorder.trace


class _WithinTorch(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(function, "__name__", "") in _LEAVING_TORCH:
            raise UntraceableError(f"it calls {function.__name__}")
        return function(*args, **kwargs or {})


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.trace = Trace()
        # By a tensor's id: the tensor (so the id is not reused), its value, and the writes to its memory until then.
        self._seen: dict[int, tuple[Tensor, Value, int]] = {}
        self._writes: Counter[int] = Counter()
        self._outside: set[int] = set()  # The memory of tensors that were there before.

    def value_of(self, tensor: Tensor) -> Value:
        memory = _memory(tensor)
        if id(tensor) not in self._seen:
            if memory in self._writes and memory not in self._outside:
                raise UntraceableError("it reads a tensor's memory by another way")
            self._outside.add(memory)
            self._remember(tensor, Value(tensor, "input"))
        _, value, writes = self._seen[id(tensor)]
        if writes != self._writes[memory]:
            raise UntraceableError("it changes a tensor through a view")
        return value

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with self:
            in_parts = _DECOMPOSITIONS.get(function, function.decompose)(*args, **kwargs)
        if in_parts is not NotImplemented:
            return in_parts
        is_factory = function.overloadpacket in _FACTORIES
        arguments = [] if is_factory else tree_map_only(Tensor, self.value_of, _all_arguments(function, args, kwargs))
        is_constant = all(each.kind == "constant" for each in tree_leaves(arguments) if isinstance(each, Value))
        is_draw = torch.Tag.nondeterministic_seeded in function.tags
        if is_draw and function not in _DRAWS:
            raise UntraceableError(f"it draws with {function}")
        if not is_constant and _depends_on_numbers(function, args):
            raise UntraceableError(f"its course depends on a tensor's numbers, through {function}")
        if function._schema.is_mutable:
            self._note_write(function, args)

        returned = function(*args, **kwargs)

        tensors = [each for each in tree_leaves(returned) if isinstance(each, Tensor)]
        if is_draw:
            drawn = returned.detach().contiguous().clone()
            self.trace.draws.append(lambda: drawn.copy_(function(*args, **kwargs)))
            results = [Value(drawn, "input")]
        elif is_constant:
            results = [Value(tensor.clone(), "constant") for tensor in tensors]
        else:
            results = [Value(tensor, "result") for tensor in tensors]
            name = f"{function.overloadpacket.__name__.rstrip('_')}.{function._overloadname}"
            self.trace.operations.append(Operation(name, arguments, results))
        for tensor, value in zip(tensors, results, strict=True):
            self._remember(tensor, value)
        return returned

    def _note_write(self, function: Any, args: Any) -> None:
        if torch.Tag.inplace not in function.tags or _memory(args[0]) in self._outside:
            raise UntraceableError(f"it changes a tensor that it keeps, with {function}")
        self._writes[_memory(args[0])] += 1

    def _remember(self, tensor: Tensor, value: Value) -> None:
        self._seen[id(tensor)] = (tensor, value, self._writes.setdefault(_memory(tensor), 0))


def _memory(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def _all_arguments(function: Any, args: Any, kwargs: Any) -> list[Any]:
    rest = function._schema.arguments[len(args) :]
    return [*args, *(kwargs.get(each.name, each.default_value) for each in rest)]


def _depends_on_numbers(function: Any, args: Any) -> bool:
    """Whether the operation gives a Python number, or a shape that depends on the data."""
    if function is aten.index.Tensor:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return torch.Tag.data_dependent_output in function.tags or torch.Tag.dynamic_output_shape in function.tags
