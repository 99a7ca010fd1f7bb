"""Going uphill in J from one guess."""
