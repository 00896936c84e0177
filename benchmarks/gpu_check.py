"""Tests, corpora and timings on a GPU: `python -m benchmarks.gpu_check`."""

from benchmarks.suites.gpu_check import main

if __name__ == "__main__":
    main()
