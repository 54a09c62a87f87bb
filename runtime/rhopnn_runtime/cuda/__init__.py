"""The CUDA kernels, and the pycuda code that launches them."""
