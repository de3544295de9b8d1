"""The one search behind every door, on tensors."""
