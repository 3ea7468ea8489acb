"""What lasts at a place beside its normal: its seasons, and for rain a factor."""
