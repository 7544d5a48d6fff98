"""Logs on disk, and the splits and windows that training takes from them. Internal."""
