"""Everything about running JAX: batches, derivatives, threads, devices and the cache."""
