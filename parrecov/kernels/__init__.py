"""Compiling kernels: SIMD lanes, the cache on disk, and elementary functions."""
