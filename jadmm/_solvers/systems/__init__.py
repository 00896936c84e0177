"""Ways to solve the linear system of an ADMM or a Newton step. `system.py` has the protocol."""
