"""The solvers that jadmm is compared with, each at its best settings."""
