"""Additive models: what `gam` fits. Importing a noise model's file registers it."""

from kmpjax.additive.ar1 import noise as _ar1  # noqa: F401
