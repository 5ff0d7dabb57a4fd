"""Multi-frame blind deconvolution."""
