"""The default for problems with rows: an interior point method, or else ADMM. See `choice.py`."""
