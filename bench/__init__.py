"""Benchmarks and simulation studies. Run them from the root of the repository."""
