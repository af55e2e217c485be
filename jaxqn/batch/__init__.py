"""`minimize_batch`: many problems over cores and devices, in bounded memory."""
