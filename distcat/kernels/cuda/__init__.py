"""The CUDA back end. All arithmetic on rows is in the `.cu` files; CuPy compiles them and moves bytes."""
