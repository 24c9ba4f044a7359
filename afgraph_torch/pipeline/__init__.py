"""A preset as a pipeline of stages: over-segmenter, affinity graph and partitioner."""
