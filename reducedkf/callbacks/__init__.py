"""Running the user's functions: checked calls, finite differences and executors."""
