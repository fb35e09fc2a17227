"""The most profit that posted prices can make: proven where that is possible, else searched."""
