"""Sharing problems, and what `_constrained` has in common with them: blocks of x."""
