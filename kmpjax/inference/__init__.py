"""The engine: normal equations, samplers, optimisers and what drives them."""
