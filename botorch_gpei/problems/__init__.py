"""The problems of the paper, for the command line."""
