import os
import tempfile

import jax
from hypothesis import HealthCheck, Phase, settings

jax.config.update("jax_enable_x64", True)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Let the workers, and the processes that tests start, share what they compile, outside the user's cache.

    JAX's own cache takes what ours does not: programs under `jit`, and models with the tests' own functions.
    """
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    os.environ.setdefault("CEVJAX_CACHE_DIR", folder.name)
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
