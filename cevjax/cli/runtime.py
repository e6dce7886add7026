"""Sets Python and JAX up for a command."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from cevjax.cli.messages import say

# Source locations slow every lowering.
_SETTINGS = {"jax_enable_x64": True, "jax_traceback_in_locations_limit": 0}


@contextmanager
def jax_session() -> Iterator[None]:
    """Configure JAX for the block, and restore its settings afterwards."""
    with _rare_collection(), _configured(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say("warning", str(message))
        yield


@contextmanager
def _rare_collection() -> Iterator[None]:
    """Importing and tracing make millions of lasting objects, which the collector would scan in vain."""
    thresholds = gc.get_threshold()
    gc.set_threshold(500_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def _configured() -> Iterator[None]:
    import jax

    earlier = {name: getattr(jax.config, name) for name in _SETTINGS}
    try:
        for name, value in _SETTINGS.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)
