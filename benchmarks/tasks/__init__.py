"""Finding, classifying, following and marking objects."""
