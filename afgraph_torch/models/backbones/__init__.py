"""Frozen, pretrained networks whose feature maps a boundary model reads."""
