"""The CUDA back end. CuPy compiles the `.cu` files, moves bytes, and calls cuBLAS and cuSOLVER."""
