"""Equations and waits, against their ceilings: `python -m benchmarks.counts`."""

from benchmarks.suites.counts import main

if __name__ == "__main__":
    main()
