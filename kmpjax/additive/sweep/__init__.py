"""The sampler of additive models: one exact mechanism for every family."""
