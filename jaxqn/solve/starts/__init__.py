"""Many starts for one problem. `docs/starts.md` gives the method."""
