"""The errors that reach the user as one line."""


class UserError(ValueError):
    """Bad input or an impossible setting. The message is one line that names the cause and the cure."""


def require(condition: object, message: str) -> None:
    """Raise a UserError with this message unless the condition holds."""
    if not condition:
        raise UserError(message)


class RunFailed(Exception):
    """One of a run's processes died, for the reason given."""
