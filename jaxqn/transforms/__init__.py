"""What `vmap`, `grad` and sharding do to a solve."""
