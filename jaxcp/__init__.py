"""Soft-decision decoding of product codes in JAX."""

import lazy_loader

__version__ = "0.4.0"

# The public names are listed in __init__.pyi. They load on first use, so that importing the
# command line does not start JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
