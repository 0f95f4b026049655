"""The semi-implicit compressible Euler model: section 5 of the paper."""
