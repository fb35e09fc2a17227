"""Stage 1: a path becomes unpacked bytes, and text becomes UTF-8."""
