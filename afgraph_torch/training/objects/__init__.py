"""Training `objects`: its training scenes, its losses and its classifiers' samples."""
