"""What makes the cells a BoTorch model: transforms, modules, fantasies and paths."""
