"""The filterpy-shaped classes: arguments and state. The algebra is in `core`."""
