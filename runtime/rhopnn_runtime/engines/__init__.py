"""What runs a graph or the network: TensorRT, ONNX Runtime and the FFT kernels."""
