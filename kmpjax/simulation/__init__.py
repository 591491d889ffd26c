"""Simulation beyond one study: conditions by methods, and the power of a planned trial."""
