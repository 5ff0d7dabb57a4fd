"""Steadies a time series, and keeps the Sun's own motions.

`links` measures each image against the one before, and `limb` finds a whole disc. `motions` sums
the links, and has `trend` tell the Sun's slow motions from the seeing's fast ones. `sharpness`
evens out the resolution.
"""
