"""The interior point method. `method.py` has the iteration."""
