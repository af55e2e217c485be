"""How far to go, and whether a point is good enough."""
