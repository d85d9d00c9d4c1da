"""Translations of torch's operators into ONNX operators.

A translation gets the graph, the tensor that torch gave in the trace, and the operator's arguments. It returns the name
of the result. ONNX Runtime's `Where` takes ten times as long as a product, so it is avoided on a layer's values.
"""

import functools
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from dtmec_ray.learning.compiling.graph import Graph
from dtmec_ray.learning.compiling.tracing import Operation, UntraceableError, Value

Operand = Value | float
Translation = Callable[..., str | tuple[str, ...]]
_TRANSLATIONS: dict[str, Translation] = {}


def translate(graph: Graph, operation: Operation) -> None:
    """Add an operation to the graph, and name its results."""
    if operation.name not in _TRANSLATIONS:
        raise UntraceableError(f"{operation.name} has no translation")
    names = _TRANSLATIONS[operation.name](graph, operation.results[0].tensor, *operation.arguments)
    graph.names.update(zip(operation.results, [names] if isinstance(names, str) else names, strict=True))


def _translates(*names: str) -> Callable[[Translation], Translation]:
    def register(translation: Translation) -> Translation:
        _TRANSLATIONS.update(dict.fromkeys(names, translation))
        return translation

    return register


def _require(condition: object, what: str) -> None:
    if not condition:
        raise UntraceableError(f"{what} has no translation")


# Element by element.


def _elementwise(kind: str, graph: Graph, out: Tensor, *operands: Operand) -> str:
    if out.dtype == torch.bool and kind == "Mul":
        kind = "And"
    return graph.node(kind, *(graph.name(each, out.dtype) for each in operands))


def _compared(kind: str, graph: Graph, out: Tensor, left: Value, right: Operand) -> str:
    dtype = torch.result_type(left.tensor, right.tensor if isinstance(right, Value) else right)
    return graph.node(kind, graph.name(left, dtype), graph.name(right, dtype))


_ELEMENTWISE = {
    "abs.default": "Abs", "cos.default": "Cos", "div.Scalar": "Div", "div.Tensor": "Div", "erf.default": "Erf",
    "exp.default": "Exp", "log.default": "Log", "logical_and.default": "And", "logical_not.default": "Not",
    "logical_or.default": "Or", "maximum.default": "Max", "minimum.default": "Min", "mul.Scalar": "Mul",
    "mul.Tensor": "Mul", "neg.default": "Neg", "reciprocal.default": "Reciprocal", "relu.default": "Relu",
    "sgn.default": "Sign", "sigmoid.default": "Sigmoid", "sign.default": "Sign", "sin.default": "Sin",
    "sqrt.default": "Sqrt", "tanh.default": "Tanh", "bitwise_and.Tensor": "And", "bitwise_not.default": "Not",
    "bitwise_or.Tensor": "Or", "clamp_min.default": "Max", "clamp_max.default": "Min",
}  # fmt: skip
_COMPARISONS = {"eq": "Equal", "ge": "GreaterOrEqual", "gt": "Greater", "le": "LessOrEqual", "lt": "Less"}
_TRANSLATIONS |= {name: functools.partial(_elementwise, kind) for name, kind in _ELEMENTWISE.items()}
_TRANSLATIONS |= {
    f"{name}.{other}": functools.partial(_compared, kind)
    for name, kind in _COMPARISONS.items()
    for other in ("Scalar", "Tensor")
}


@_translates("ne.Scalar", "ne.Tensor")
def _unequal(graph: Graph, out: Tensor, left: Value, right: Operand) -> str:
    return graph.node("Not", _compared("Equal", graph, out, left, right))


@_translates("isnan.default")
def _is_nan(graph: Graph, out: Tensor, values: Value) -> str:
    return graph.node("IsNaN", graph.name(values))


@_translates("isneginf.default")
def _is_minus_infinity(graph: Graph, out: Tensor, values: Value) -> str:
    return _compared("Equal", graph, out, values, -torch.inf)


@_translates("isposinf.default")
def _is_plus_infinity(graph: Graph, out: Tensor, values: Value) -> str:
    return _compared("Equal", graph, out, values, torch.inf)


def _times(graph: Graph, out: Tensor, operand: Operand, factor: float) -> str:
    return graph.name(operand, out.dtype) if factor == 1 else _elementwise("Mul", graph, out, operand, factor)


@_translates("add.Scalar", "add.Tensor")
def _add(graph: Graph, out: Tensor, left: Operand, right: Operand, alpha: float) -> str:
    return graph.node("Add", graph.name(left, out.dtype), _times(graph, out, right, alpha))


@_translates("sub.Scalar", "sub.Tensor")
def _subtract(graph: Graph, out: Tensor, left: Operand, right: Operand, alpha: float) -> str:
    return graph.node("Sub", graph.name(left, out.dtype), _times(graph, out, right, alpha))


@_translates("rsub.Scalar", "rsub.Tensor")
def _subtract_from(graph: Graph, out: Tensor, right: Operand, left: Operand, alpha: float) -> str:
    return graph.node("Sub", graph.name(left, out.dtype), _times(graph, out, right, alpha))


@_translates("pow.Scalar", "pow.Tensor_Scalar", "pow.Tensor_Tensor")
def _power(graph: Graph, out: Tensor, base: Operand, exponent: Operand) -> str:
    return graph.name(base, out.dtype) if exponent == 1 else _elementwise("Pow", graph, out, base, exponent)


@_translates("rsqrt.default")
def _inverse_root(graph: Graph, out: Tensor, values: Value) -> str:
    return graph.node("Reciprocal", _elementwise("Sqrt", graph, out, values))


@_translates("log1p.default")
def _log1p(graph: Graph, out: Tensor, values: Value) -> str:
    precise = graph.node("Add", graph.name(values, torch.float64), graph.name(1.0, torch.float64))
    return graph.cast(graph.node("Log", precise), out.dtype)


@_translates("expm1.default")
def _expm1(graph: Graph, out: Tensor, values: Value) -> str:
    precise = graph.node("Exp", graph.name(values, torch.float64))
    return graph.cast(graph.node("Sub", precise, graph.name(1.0, torch.float64)), out.dtype)


@_translates("copysign.Tensor")
def _copysign(graph: Graph, out: Tensor, size: Value, sign: Value) -> str:
    positive = _elementwise("Abs", graph, out, size)
    return graph.node("Where", _compared("Less", graph, out, sign, 0), graph.node("Neg", positive), positive)


@_translates("clamp.default")
def _clamp(graph: Graph, out: Tensor, values: Value, low: float | None, high: float | None) -> str:
    name = graph.name(values, out.dtype)
    for kind, limit in (("Max", low), ("Min", high)):
        if limit is not None:
            name = graph.node(kind, name, graph.name(limit, out.dtype))
    return name


@_translates("where.self")
def _where(graph: Graph, out: Tensor, condition: Value, chosen: Value, otherwise: Value) -> str:
    return graph.node("Where", graph.name(condition), graph.name(chosen, out.dtype), graph.name(otherwise, out.dtype))


@_translates("threshold_backward.default")
def _relu_gradient(graph: Graph, out: Tensor, gradient: Value, values: Value, threshold: float) -> str:
    passes = graph.cast(_compared("Greater", graph, out, values, threshold), out.dtype)
    return graph.node("Mul", graph.name(gradient), passes)


# Matrices.


def _gemm(graph: Graph, out: Tensor, left: Value, right: Value, *added: str, **factors: float) -> str:
    first, is_first_transposed = graph.as_stored(left)
    second, is_second_transposed = graph.as_stored(right)
    if out.shape[1] == 1:  # A row is computed three times as fast as a column.
        row = graph.reshaped(second, [1, right.tensor.numel()])
        product = graph.matrix([1, len(out)], row, first, *added, transB=int(not is_first_transposed), **factors)
        return graph.reshaped(product, out.shape)
    flags = {"transA": int(is_first_transposed), "transB": int(is_second_transposed)}
    return graph.matrix(out.shape, first, second, *added, **flags, **factors)


@_translates("mm.default")
def _product(graph: Graph, out: Tensor, left: Value, right: Value) -> str:
    return _gemm(graph, out, left, right)


@_translates("addmm.default")
def _linear(graph: Graph, out: Tensor, bias: Value, left: Value, right: Value, beta: float, alpha: float) -> str:
    _require(bias.tensor.ndim == 1, "adding a matrix to a product")
    return _gemm(graph, out, left, right, graph.name(bias), alpha=float(alpha), beta=float(beta))


@_translates("bmm.default")
def _products(graph: Graph, out: Tensor, left: Value, right: Value) -> str:
    return graph.node("MatMul", graph.name(left), graph.name(right))


# Shapes.


@_translates("_to_copy.default", "alias.default", "clone.default", "detach.default", "convert_element_type.default")
def _same(graph: Graph, out: Tensor, values: Value, *memory_options: Any) -> str:
    return graph.name(values, out.dtype)


@_translates(
    "_unsafe_view.default", "squeeze.default", "squeeze.dim", "squeeze.dims", "unsqueeze.default", "view.default"
)
def _reshape(graph: Graph, out: Tensor, values: Value, *how: Any) -> str:
    return graph.reshaped(graph.name(values), out.shape)


@_translates("expand.default")
def _expand(graph: Graph, out: Tensor, values: Operand, *how: Any) -> str:
    name = graph.name(values, out.dtype)
    if isinstance(values, Value) and values.tensor.shape == out.shape:
        return name
    return graph.node("Expand", name, graph.integers(out.shape))


@_translates("copy.default")
def _copy(graph: Graph, out: Tensor, overwritten: Value, source: Value, non_blocking: bool) -> str:
    return str(_expand(graph, out, source))


@_translates("permute.default")
def _permute(graph: Graph, out: Tensor, values: Value, order: list[int]) -> str:
    name = graph.name(values)
    order = [dim % out.ndim for dim in order]
    if order == sorted(order):
        return name
    if out.numel() == max(out.shape):
        return graph.reshaped(name, out.shape)
    if name in graph.transposed:
        return graph.transposed[name]
    permuted = graph.node("Transpose", name, perm=order)
    if out.ndim == 2:
        graph.transposed[permuted] = name
    return permuted


@_translates("t.default", "transpose.int")
def _transpose(graph: Graph, out: Tensor, values: Value, first: int = 0, second: int = -1) -> str:
    order = list(range(out.ndim))
    order[first], order[second] = order[second], order[first]
    return str(_permute(graph, out, values, order))


@_translates("slice.Tensor")
def _slice(graph: Graph, out: Tensor, values: Value, dim: int, start: int | None, end: int | None, step: int) -> str:
    name = graph.name(values)
    size = values.tensor.shape[dim]
    start, end, step = slice(start, end, step).indices(size)
    if (start, end, step) == (0, size, 1):
        return name
    return graph.node("Slice", name, *(graph.integers([each]) for each in (start, end, dim, step)))


@_translates("split.Tensor", "split_with_sizes.default")
def _split(graph: Graph, first: Tensor, values: Value, sizes: int | list[int], dim: int) -> tuple[str, ...]:
    ends = [0, *accumulate(part.shape[dim] for part in torch.split(values.tensor, sizes, dim))]
    return tuple(str(_slice(graph, first, values, dim, start, end, 1)) for start, end in pairwise(ends))


@_translates("select.int")
def _select(graph: Graph, out: Tensor, values: Value, dim: int, index: int) -> str:
    if values.tensor.shape[dim] == 1:
        return graph.reshaped(graph.name(values), out.shape)
    return graph.node("Gather", graph.name(values), graph.name(index), axis=dim)


def _among_zeros(graph: Graph, out: Tensor, name: str, dim: int, start: int, end: int) -> str:
    if end - start == out.shape[dim]:
        return name
    return graph.node("Pad", name, graph.integers([start, out.shape[dim] - end]), "", graph.integers([dim]))


@_translates("slice_backward.default")
def _slice_gradient(
    graph: Graph, out: Tensor, gradient: Value, shape: list[int], dim: int, start: int, end: int, step: int
) -> str:
    start, end, step = slice(start, end, step).indices(shape[dim])
    _require(step == 1, "the gradient of a slice with a step")
    return _among_zeros(graph, out, graph.name(gradient), dim, start, max(start, end))


@_translates("select_backward.default")
def _select_gradient(graph: Graph, out: Tensor, gradient: Value, shape: list[int], dim: int, index: int) -> str:
    as_slice = graph.reshaped(graph.name(gradient), out.narrow(dim, 0, 1).shape)
    index %= shape[dim]
    return _among_zeros(graph, out, as_slice, dim, index, index + 1)


@_translates("cat.default")
def _join(graph: Graph, out: Tensor, parts: list[Value], dim: int) -> str:
    names = [graph.name(part, out.dtype) for part in parts if part.tensor.numel()]
    return names[0] if len(names) == 1 else graph.node("Concat", *names, axis=dim)


# Indices.


@_translates("gather.default")
def _gather(graph: Graph, out: Tensor, values: Value, dim: int, index: Value, sparse_grad: bool) -> str:
    return graph.node("GatherElements", graph.name(values), graph.name(index), axis=dim)


@_translates("index_select.default")
def _index_select(graph: Graph, out: Tensor, values: Value, dim: int, index: Value) -> str:
    return graph.reshaped(graph.node("Gather", graph.name(values), graph.name(index), axis=dim), out.shape)


@_translates("index.Tensor")
def _index(graph: Graph, out: Tensor, values: Value, indices: list[Value | None]) -> str:
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    _require(len(given) == 1, "indexing by several tensors")
    ((dim, index),) = given.items()
    return graph.node("Gather", graph.name(values), graph.name(index), axis=dim)


@_translates("scatter_add.default")
def _scatter_add(graph: Graph, out: Tensor, values: Value, dim: int, index: Value, added: Value) -> str:
    _require(added.tensor.shape == index.tensor.shape, "scattering a part of a tensor")
    names = (graph.name(each) for each in (values, index, added))
    return graph.node("ScatterElements", *names, axis=dim, reduction="add")


@_translates("scatter.src", "scatter.value")
def _scatter(graph: Graph, out: Tensor, values: Value, dim: int, index: Value, source: Operand) -> str:
    written = graph.node("Expand", graph.name(source, out.dtype), graph.integers(index.tensor.shape))
    _require(not isinstance(source, Value) or source.tensor.shape == index.tensor.shape, "scattering a part")
    return graph.node("ScatterElements", graph.name(values), graph.name(index), written, axis=dim)


# Reductions.


def _reduced(
    kind: str,
    graph: Graph,
    out: Tensor,
    values: Value,
    dims: list[int] | None = None,
    keepdim: bool = False,
    dtype: torch.dtype | None = None,
) -> str:
    if kind == "ReduceSum" and dims == [0] and values.tensor.ndim == 2 and out.dtype == torch.float32:
        ones = graph.constant(torch.ones(1, len(values.tensor)))  # A product takes a fraction of the time.
        return graph.reshaped(graph.matrix([1, out.numel()], ones, graph.name(values, out.dtype)), out.shape)
    axes = [graph.integers(dims)] if dims and values.tensor.ndim else []
    return graph.node(kind, graph.name(values, out.dtype), *axes, keepdims=int(keepdim))


_REDUCTIONS = {
    "amax.default": "ReduceMax", "amin.default": "ReduceMin", "max.default": "ReduceMax", "mean.default": "ReduceMean",
    "mean.dim": "ReduceMean", "min.default": "ReduceMin", "sum.default": "ReduceSum", "sum.dim_IntList": "ReduceSum",
}  # fmt: skip
_TRANSLATIONS |= {name: functools.partial(_reduced, kind) for name, kind in _REDUCTIONS.items()}


@_translates("var_mean.correction")
def _variance_and_mean(
    graph: Graph, out: Tensor, values: Value, dims: list[int], correction: float | None, keepdim: bool
) -> tuple[str, str]:
    _require(keepdim and correction == 0, "this form of the variance")
    mean = _reduced("ReduceMean", graph, out, values, dims, keepdim)
    deviation = graph.node("Sub", graph.name(values), mean)
    return graph.node("ReduceMean", graph.node("Mul", deviation, deviation), graph.integers(dims)), mean


@_translates("argmax.default")
def _argmax(graph: Graph, out: Tensor, values: Value, dim: int | None, keepdim: bool) -> str:
    _require(dim is not None, "argmax over all dimensions")
    return graph.node("ArgMax", graph.name(values), axis=dim, keepdims=int(keepdim))


@_translates("max.dim")
def _max_and_argmax(graph: Graph, out: Tensor, values: Value, dim: int, keepdim: bool) -> tuple[str, str]:
    return _reduced("ReduceMax", graph, out, values, [dim], keepdim), str(_argmax(graph, out, values, dim, keepdim))


@_translates("_softmax.default")
def _softmax(graph: Graph, out: Tensor, values: Value, dim: int, half_to_float: bool) -> str:
    return graph.node("Softmax", graph.name(values), axis=dim)


@_translates("_log_softmax.default")
def _log_softmax(graph: Graph, out: Tensor, values: Value, dim: int, half_to_float: bool) -> str:
    return graph.node("LogSoftmax", graph.name(values), axis=dim)
