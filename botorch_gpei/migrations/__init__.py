"""What earlier releases stored, brought up to date by steps from plain data to plain data.

Nothing here imports the rest of the package, so a step keeps its meaning when that changes.
GPyTorch's and BoTorch's modules count as plain data.
"""
