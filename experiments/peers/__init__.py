"""The competitors, and the peers of the benchmarks."""
