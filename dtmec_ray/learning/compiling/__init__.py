"""A loss and its gradient under ONNX Runtime, traced from the torch code that computes them otherwise."""
