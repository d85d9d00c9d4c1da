"""An ONNX graph under construction. Every shape in it is fixed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from dtmec_ray.learning.compiling.tracing import Value

_OPSET = helper.make_opsetid("", 20)
_IR_VERSION = 9


class Graph:
    """An ONNX graph. Its nodes refer to tensors by name."""

    def __init__(self) -> None:
        self.inputs: dict[str, Tensor] = {}
        self.names: dict[Value, str] = {}
        self.transposed: dict[str, str] = {}  # For each transposed matrix, the name of the original.
        self._before_reshaping: dict[str, str] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []

    def node(self, kind: str, *inputs: str, **attributes: Any) -> str:
        name = f"node{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, inputs, [name], **attributes))
        return name

    def name(self, operand: Value | float, dtype: torch.dtype | None = None) -> str:
        """The name of a traced value or a Python number, cast to `dtype`."""
        if not isinstance(operand, Value):
            return self.constant(torch.tensor(operand, dtype=dtype))
        if operand.kind == "constant":
            return self.constant(operand.tensor.to(dtype))
        if operand not in self.names:
            self.names[operand] = f"input{len(self.inputs)}"
            self.inputs[self.names[operand]] = operand.tensor.detach()
        name = self.names[operand]
        self._shapes[name] = tuple(operand.tensor.shape)
        return name if dtype in (None, operand.tensor.dtype) else self.cast(name, dtype)

    def as_stored(self, matrix: Value) -> tuple[str, bool]:
        """The matrix's name and False or, to save a copy, the name of its transpose and True."""
        name = self.name(matrix)
        return self.transposed.get(name, name), name in self.transposed

    def constant(self, tensor: Tensor) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(tensor.detach().numpy(), name))
        return name

    def integers(self, values: Sequence[int]) -> str:
        return self.constant(torch.tensor(list(values), dtype=torch.int64))

    def cast(self, name: str, dtype: torch.dtype) -> str:
        return self.node("Cast", name, to=_element_type(dtype))

    def reshaped(self, name: str, shape: Sequence[int]) -> str:
        """Add a reshape. Each node costs a microsecond, so a chain of reshapes becomes one node or none."""
        source = self._before_reshaping.get(name, name)
        if self._shapes.get(source) == tuple(shape):
            return source
        reshaped = self.node("Reshape", source, self.integers(shape), allowzero=1)
        self._before_reshaping[reshaped] = source
        return reshaped

    def matrix(self, shape: Sequence[int], *inputs: str, **attributes: Any) -> str:
        """A `Gemm` whose result has that shape."""
        name = self.node("Gemm", *inputs, **attributes)
        self._shapes[name] = tuple(shape)
        return name

    def model(self, outputs: dict[str, Tensor]) -> bytes:
        """The serialised model, with only the nodes on which the outputs depend."""
        wanted = set(outputs)
        nodes = []
        for node in reversed(self._nodes):
            if node.output[0] in wanted:
                nodes.append(node)
                wanted.update(node.input)
        constants = [each for each in self._constants if each.name in wanted]
        graph = helper.make_graph(nodes[::-1], "update", _declared(self.inputs), _declared(outputs), constants)
        data: bytes = helper.make_model(graph, opset_imports=[_OPSET], ir_version=_IR_VERSION).SerializeToString()
        return data


def _element_type(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(str(dtype).removeprefix("torch.")))


def _declared(tensors: dict[str, Tensor]) -> list[onnx.ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, _element_type(each.dtype), each.shape) for name, each in tensors.items()
    ]
