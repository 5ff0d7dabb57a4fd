"""Removal of particle hits."""
