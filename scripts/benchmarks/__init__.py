"""What scripts/benchmark and scripts/robustness run."""
