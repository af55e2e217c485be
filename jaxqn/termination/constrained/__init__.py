"""How a run with constraints ends."""
