"""Deconvolution of single images whose PSF is known."""
