"""The distributed base mesh, its extrusion, its geometry and its halo exchange."""
