"""`maximize` and `minimize`: running a user's function."""
