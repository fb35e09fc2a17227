"""Real buyers: a shop that prices for them, and the audit of a log of their purchases."""
