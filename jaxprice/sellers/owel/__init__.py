"""The paper's nested algorithms: BunToPrice for a target bundle, and OWel around it."""
