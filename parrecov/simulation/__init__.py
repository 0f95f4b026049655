"""The run: its clock, its loop, its progress, and how it stops."""
