"""What a study shows: statistics, tables and one HTML page."""
