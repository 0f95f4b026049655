"""The recovered-space advection scheme: section 2 of the paper."""
