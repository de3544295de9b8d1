"""The parts from which `PartitionedGP` makes a `SingleTaskGP` with cells."""
