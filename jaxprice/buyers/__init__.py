"""Who arrives and what they buy. Nothing here is visible to a seller."""
