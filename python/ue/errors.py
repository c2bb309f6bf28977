"""One exception for each class of error.  No message holds a secret."""


class Error(Exception):
    """The base of all of them, and what a failure in OpenSSL raises."""


class ArgumentError(Error, ValueError):
    """An unknown suite, a short seed, keys in the wrong order."""


class FormatError(Error, ValueError):
    """Not the kind of object that was asked for."""


class VersionError(Error):
    """Written by a later release."""


class DamagedError(Error):
    """It fails a checksum or a digest, or does not decrypt."""


class NotAuthenticError(Error):
    """The value was forged or altered.  This tells nothing of the key, so anyone may see it."""


class WrongKeyError(Error):
    """The value is under another key."""


class KeyFileError(Error):
    """A key file may hold the key, but cannot be unwrapped or read.  Nothing is erased."""


class WrongContextError(Error):
    """The value was encrypted with another context."""


class BudgetError(Error):
    """The value still decrypts, but takes no further update."""


class TagError(Error):
    """The value still decrypts, but its tag cannot go to that key."""


class TooLargeError(Error, ValueError):
    """Input past a limit."""


class NoCurrentKeyError(Error):
    """No published key is both in the key file and recent enough to write under."""
