"""The sieve maximum-likelihood estimate."""
