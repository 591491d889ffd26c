"""From a formula and a frame to the draws of an additive model."""
