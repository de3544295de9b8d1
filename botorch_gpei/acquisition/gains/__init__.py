"""What each point of a batch is expected to gain, in closed form. Start at `plan.py`."""
