"""The experiments: which solvers meet which problems, and what is measured."""
