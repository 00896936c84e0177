"""Programmes with offsets and in odd units: `python -m benchmarks.disguises`."""

from benchmarks.suites.disguises import main

if __name__ == "__main__":
    main()
