"""The divergence warning: when a reduced filter is far off, and why. Start at `watchdog.py`."""
