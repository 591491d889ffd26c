"""Smooth curves and surfaces, with their bases, cells, priors and plots."""
