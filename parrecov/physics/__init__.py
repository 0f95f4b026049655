"""Processes, which act on the state after each step of the dynamics."""
