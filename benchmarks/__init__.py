"""Benchmarks. Run one with `python -m benchmarks <suite>`, or all with `make bench`."""
