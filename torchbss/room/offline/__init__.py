"""The room separator with the future in view."""
