"""What a user would pick instead of lfopt, set up to race it."""
