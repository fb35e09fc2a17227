"""The one loop that passes prices and purchases between any seller and any buyers."""
