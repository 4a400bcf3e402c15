"""Errors of pose, blur and defocus: allowing for them, and refining them."""
