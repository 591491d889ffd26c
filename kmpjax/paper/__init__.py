"""The estimators of Xie and Xu's paper, which model f as a kernel mixture of polynomials.

They are the MCMC posterior of `fit`, the conjugate model, the sieve and variable selection. The
unit cube is cut into K**p cells. Each cell has a kernel with centre mu and bandwidth h, and a
polynomial with coefficients xi. A partial linear model adds z'beta, where z has q columns.
"""
