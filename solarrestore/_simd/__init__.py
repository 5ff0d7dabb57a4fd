"""Faster versions of a few functions, written for the processor's vector registers (SIMD).

Nothing here says anything new. Each function computes what the plain function of the same name
does, from the same ordinary arrays, and that one states the mathematics. The order in which
numbers lie in the registers is known only inside this folder.
"""

from solarrestore._simd.dispatch import accelerated, array_library

__all__ = ["accelerated", "array_library"]
