"""The results of `fit_index` and `sieve_index`."""
