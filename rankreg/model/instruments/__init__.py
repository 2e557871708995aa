"""What a model with instruments adds: its first stages, and their strength."""
