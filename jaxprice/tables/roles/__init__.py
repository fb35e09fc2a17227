"""Stage 5: columns become goods, ids and weights."""
