"""Market files, goods tables and purchase logs."""
