"""The ONNX graph, the bundle writer and the TensorRT engine builder. No torch."""
