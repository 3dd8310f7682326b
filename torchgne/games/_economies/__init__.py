"""Markets for divisible goods: Fisher's, and the exchange economy."""
