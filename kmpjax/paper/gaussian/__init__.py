"""The Gaussian conditional distribution of the coefficients xi and beta, given the kernels.

These modules compress the rows, group them into tiles, and form and solve the normal equations.
"""
