"""Finite element spaces, their fields, halos and matrices."""
