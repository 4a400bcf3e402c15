"""The one exception that users are meant to see."""


class InputError(Exception):
    """Something the user can put right. The message names the file, the row and the remedy."""
