"""The drivers' flags, and the `parrecov` command."""
