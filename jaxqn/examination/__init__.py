"""Is this point a minimum? Probes round it tell its noise, its curvature and its flat variables."""
