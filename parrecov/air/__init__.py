"""Thermodynamics, backgrounds, soundings and hydrostatic balance."""
