"""Stage 4: cells become numbers."""
