"""What is learned from the results: a global and a local model of each outcome."""
