"""How work is run, as opposed to what it computes. Nothing here knows of images."""
