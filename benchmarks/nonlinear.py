"""Constrained CUTEst against Ipopt: `python -m benchmarks.nonlinear`."""

from benchmarks.suites.nonlinear import main

if __name__ == "__main__":
    main()
