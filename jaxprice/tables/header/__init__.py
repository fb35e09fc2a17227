"""Stage 3: cells become named columns, without what surrounds the table."""
