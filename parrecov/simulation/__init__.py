"""When to stop and what to write."""
