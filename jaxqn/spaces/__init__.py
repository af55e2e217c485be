"""Where x may be, and how it moves."""
