"""General linear constraints: problem (1.1)."""
