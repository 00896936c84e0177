"""Compilation for a GPU or a TPU. Run it with `make accelerators`, which cuts off the network."""

from benchmarks.suites.accelerators import main

if __name__ == "__main__":
    main()
