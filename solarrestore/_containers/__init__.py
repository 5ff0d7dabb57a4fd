"""The one way in and the one way out for Maps, NDData, NDCubes, Quantities and arrays."""

import lazy_loader

# The names in __init__.pyi load on first use, so that importing one module does not load all.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
