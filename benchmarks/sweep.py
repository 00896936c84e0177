"""Random problems, each judged without jadmm: `python -m benchmarks.sweep`."""

from benchmarks.suites.sweep import main

if __name__ == "__main__":
    main()
