"""NIST's nonlinear regressions: `python -m benchmarks.nist FOLDER`."""

from benchmarks.suites.nist import main

if __name__ == "__main__":
    main()
