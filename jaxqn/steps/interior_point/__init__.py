"""The step of a problem with constraints. `docs/general-constraints.md` gives the method."""
