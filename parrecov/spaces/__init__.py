"""Finite element spaces, their fields, mass matrices and projections."""
