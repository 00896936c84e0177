"""Tracing the user's functions at each call, and compiling each distinct program once."""
