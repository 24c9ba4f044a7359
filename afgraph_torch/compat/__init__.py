"""Opening what earlier releases pickled. Their names and attributes are known here alone."""
