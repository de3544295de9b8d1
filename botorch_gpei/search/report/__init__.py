"""The answers: the best point, the front, predictions and importances."""
