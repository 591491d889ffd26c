"""Markov kernels, their adaptation, and their diagnostics."""
