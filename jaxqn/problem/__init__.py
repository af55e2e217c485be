"""The user's function and data, as one vector and one program."""
