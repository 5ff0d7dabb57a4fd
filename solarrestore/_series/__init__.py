"""Steadies a time series, and keeps the Sun's own motions.

`motions` sums the `_registration.links` from each image to the next, holds any whole disc by its
`limb`, and has `trend` tell the Sun's slow motions from the seeing's fast ones. `sharpness`
evens out the resolution.
"""
