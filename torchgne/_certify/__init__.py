"""The certifier: bounds on what each player can gain, and the one rule that turns them into a verdict."""
