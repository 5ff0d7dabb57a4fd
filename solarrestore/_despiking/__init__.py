"""Removal of particle hits.

`estimator` has `replacement` go through a burst. For each frame, `image` prepares each `tile`, runs
the `detector` on it, and has `population` judge the candidates of all tiles together. `sequence`
adds what the neighbouring frames show. `genetics` and `training` make a `design`.
"""
