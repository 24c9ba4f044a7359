"""What users call: `segment`, `AFGraph` and `Embedding`, with the checks of their input."""
