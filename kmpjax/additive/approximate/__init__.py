"""The approximate posterior of an additive model. See "The approximate algorithm" in the manual."""
