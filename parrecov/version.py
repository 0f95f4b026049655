__version__ = "0.2.0"

# Every file that parrecov writes carries this number. docs/formats.md describes the format.
FORMAT_VERSION = 1
# Patterns for the files of each step, strict enough to pass over a user's copies.
SNAPSHOTS, CHECKPOINTS = f"snapshots/step_{'[0-9]' * 9}.nc", f"checkpoints/step_{'[0-9]' * 9}.h5"
STREAMS = f"streams/*/step_{'[0-9]' * 9}.nc"
MESH_FILE = "snapshots/mesh.h5"
