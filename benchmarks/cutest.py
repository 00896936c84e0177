"""CUTEst against L-BFGS-B: `python -m benchmarks.cutest`."""

from benchmarks.suites.cutest import main

if __name__ == "__main__":
    main()
