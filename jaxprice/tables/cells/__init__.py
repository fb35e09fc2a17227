"""Stage 2: bytes become a grid of cells, titles and all."""
