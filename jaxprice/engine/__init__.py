"""The step and the loop in pure JAX, and the blocks, chunks and devices that run them."""
