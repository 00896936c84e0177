"""Derivatives against closed forms and differences: `python -m benchmarks.derivatives`."""

from benchmarks.suites.derivatives import main

if __name__ == "__main__":
    main()
