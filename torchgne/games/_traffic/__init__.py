"""Traffic assignment: the game, its files, and a start from routes."""
