"""The one loop: its state, its pass, and when it restarts and stops."""
