"""The package's version."""

__version__ = "0.5.0"

Release = tuple[int, ...]


def release_of(version: str) -> Release:
    """A version such as "0.4.0" in a form that compares."""
    return tuple(int(number) for number in version.split("."))


THIS_RELEASE = release_of(__version__)
