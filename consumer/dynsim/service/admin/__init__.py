"""What is done to an app from outside: making its topics, looking at it, and mending it."""
