"""What every other folder stands on: start-up, failure, compiled kernels and timers."""
