"""The whole method as one ONNX graph of a fixed shape."""
