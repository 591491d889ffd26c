"""The Markov kernels of `fit`."""
