"""The journal: every evaluation on disk, and going on from it. `format` describes the file."""
