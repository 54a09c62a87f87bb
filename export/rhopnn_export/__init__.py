"""Builds the ONNX graph and the TensorRT engine, without torch."""
