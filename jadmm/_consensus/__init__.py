"""Consensus problems: minimise Σₖ gₖ(x) + h(x)."""
