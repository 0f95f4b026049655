__version__ = "0.1.0"

# Every file that parrecov writes carries this number. docs/formats.md describes the format.
FORMAT_VERSION = 1
