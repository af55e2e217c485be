"""Many problems over cores and devices, in bounded memory."""
