"""Which direction to take: a formula, a way to store it, and a safeguard."""
