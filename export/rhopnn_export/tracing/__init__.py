"""Records the runtime's forward pass as an ONNX graph."""
