"""Training `contour`: its loss, its classifiers' samples and their order. `deep` builds on them."""
