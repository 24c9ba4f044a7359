"""Small helps for messages."""


def counted(count: int, noun: str) -> str:
    """Spell a count with its noun, as in "1 image" and "2,000 images"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
