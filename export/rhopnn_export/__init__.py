"""Writes what the runtime reads: stream files, ONNX graphs and TensorRT engines."""
