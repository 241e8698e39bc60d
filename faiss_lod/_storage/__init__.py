"""The file format, which docs/format.md specifies."""
