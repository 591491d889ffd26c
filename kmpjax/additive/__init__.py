"""Additive models: the design, the pilot, the sweep and the result."""
