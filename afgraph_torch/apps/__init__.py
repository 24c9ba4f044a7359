"""The commands: runs over data sets, evaluation and the benchmark."""
