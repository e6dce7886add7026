"""Running JAX: kernels, their cache, chunks, threads, devices and derivatives. No finance."""
