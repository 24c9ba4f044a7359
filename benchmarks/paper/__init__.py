"""The paper's tables, figures and metrics."""
