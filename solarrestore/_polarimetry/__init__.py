"""Turns the states of a polarimeter into Stokes I, Q, U and V."""
