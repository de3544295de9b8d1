"""The partitioned GP: its cover, its batched algebra and its fit."""
