"""CUDA kernels, and the pycuda code that compiles and launches them."""
