"""Checked images: their masks, their working size, and how several share a batch."""
