"""Objects by example: a scorer of the hierarchy's regions, fitted on a few labelled images."""
