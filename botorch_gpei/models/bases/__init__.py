"""The base classes of `PartitionedGP`. Each adds one job to the one before, from `GrowingGP` on."""
