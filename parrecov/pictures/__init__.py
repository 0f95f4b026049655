"""Sections, maps and animations of a run's files. They need no MPI."""
