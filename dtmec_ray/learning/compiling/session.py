"""A traced function as an ONNX Runtime session, which reads and writes torch's tensors in place."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnxruntime
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dtmec_ray.learning.compiling.graph import Graph
from dtmec_ray.learning.compiling.operators import translate
from dtmec_ray.learning.compiling.tracing import UntraceableError, Value, traced

_FATAL_ERRORS_ONLY = 4
_SLOWER = ["GatherSliceToSplitFusion"]  # It would copy the columns of a batch that nothing reads.


class CompiledFunction:
    """A function compiled for batches of one shape. Other tensors that it reads may change only in place.

    Each call returns the same tensors with new values.
    """

    def __init__(self, function: Callable[[dict[str, Tensor]], Any], batch: Mapping[str, Tensor]) -> None:
        own_batch = {key: values.detach().contiguous().clone() for key, values in batch.items()}
        self._batch = {key: values.numpy() for key, values in own_batch.items()}
        trace = traced(lambda: function(own_batch))
        self._draws = trace.draws

        graph = Graph()
        for operation in trace.needed():
            translate(graph, operation)
        outputs: dict[str, Tensor] = {}

        def output_for(value: Value) -> Tensor:
            output = torch.empty(value.tensor.shape, dtype=value.tensor.dtype)
            if output.numel():
                outputs[graph.node("Identity", graph.name(value))] = output
            return output

        self._returned = tree_map_only(Value, output_for, trace.returned)
        self._session = _session(graph.model(outputs))
        self._inputs = graph.inputs  # The binding holds only their addresses.
        self._binding = self._session.io_binding()
        for bind, tensors in ((self._binding.bind_input, graph.inputs), (self._binding.bind_output, outputs)):
            for name, tensor in tensors.items():
                if not tensor.is_contiguous():
                    raise UntraceableError("it keeps a tensor that is not contiguous")
                bind(name, "cpu", 0, tensor.numpy().dtype, tuple(tensor.shape), tensor.data_ptr())
        self._session.run_with_iobinding(self._binding)  # Some graphs fail only when they run.

    def __call__(self, batch: Mapping[str, Tensor]) -> Any:
        for key, values in self._batch.items():
            np.copyto(values, batch[key].numpy())
        for draw in self._draws:
            draw()
        self._session.run_with_iobinding(self._binding)
        return self._returned


def _session(model: bytes) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = _FATAL_ERRORS_ONLY
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"], disabled_optimizers=_SLOWER)
