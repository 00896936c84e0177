"""How runs are timed, reported, remembered and compared with their baselines."""
