"""What is done to an app from outside: looking at it, and mending it."""
