"""What is made of the factor engine's draws."""
