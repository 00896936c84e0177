"""Benchmarks. Run one with `python -m benchmarks <suite>`, or all with `make bench`.

The files here are the commands. Each of `suites/` sets jadmm and its `peers/` on some of the
`problems/`, by the method of `harness/`. `baselines/` holds what each corpus last came to.
"""
