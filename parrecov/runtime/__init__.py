"""Starting MPI and PETSc, failing together, and timers."""
