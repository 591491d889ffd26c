"""Additive models, which `gam` fits. Importing a noise model's module registers that model."""

from kmpjax.additive.ar1 import noise as _ar1  # noqa: F401
