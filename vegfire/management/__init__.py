"""Plans with one decision for each zone and period."""
