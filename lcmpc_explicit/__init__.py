"""Proven switching tables for limit-cycle finite-control-set MPC.

The names in ``__all__`` are the public interface; the subpackages are private. ``__init__.pyi``
lists them, for type checkers and for the loader, which imports each on first use.
"""

import lazy_loader

__version__ = "0.3.0"  # This is the only place that states it. Each release raises it.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
