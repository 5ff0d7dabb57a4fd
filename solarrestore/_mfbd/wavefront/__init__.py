"""PSFs as the diffraction patterns of a pupil with an unknown phase.

The unknowns are the coefficients a_jm of each exposure's wavefront, phi_j = sum_m a_jm Z_m. They
give the OTFs H_j (`beams`, and `solarrestore._optics.propagation`). Their posterior is

    p(a | frames) ~ exp(-L(a) - V(a)),

where L is the frames' misfit once the object is eliminated (`likelihood`), and V is that of
Kolmogorov turbulence (`prior`). The `sampler` draws from it by Langevin `dynamics`, and the
`solver` averages the OTFs over the draws. `pilot` measures the seeing that V needs,
`isoplanatism` chooses the patches, and `model` offers all this to the engine.
"""
