"""The laws of the response in an additive model."""
