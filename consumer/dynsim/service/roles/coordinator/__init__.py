"""Takes queries, sends out their work, and publishes their answers."""
