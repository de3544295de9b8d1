"""The ask/tell loop, in plain values."""
