"""The formats on disk."""
