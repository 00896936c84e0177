"""The one loop, and everything around it that is the same for every problem."""
