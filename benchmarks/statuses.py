"""Random problems, each judged without jadmm: `python -m benchmarks.statuses`."""

from benchmarks.suites.statuses import main

if __name__ == "__main__":
    main()
