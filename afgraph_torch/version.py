"""The release number, where every layer can import it."""

__version__ = "1.4.0"
