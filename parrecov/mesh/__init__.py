"""The distributed base mesh, its extrusion and its geometry. Only this folder knows DMPlex."""
