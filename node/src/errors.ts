/** One class for each class of error, as in Python.  No message holds a secret. */

/** The base of all of them, and what a failure in OpenSSL throws. */
export class UeError extends Error {
  override name = this.constructor.name;
}

/** A label, an option or a query that cannot work. */
export class ArgumentError extends UeError {}

/** Not the kind of object or value that was asked for. */
export class FormatError extends UeError {}

/** Written by a later release. */
export class VersionError extends UeError {}

/** It fails a checksum or a digest, or does not decrypt. */
export class DamagedError extends UeError {}

/** The value was forged or altered.  This tells nothing of the key, so anyone may see it. */
export class NotAuthenticError extends UeError {}

/** The value is under another key. */
export class WrongKeyError extends UeError {}

/** The key file may hold the key, but is not unwrapped. */
export class KeyFileError extends UeError {}

/** The value was encrypted with another context. */
export class WrongContextError extends UeError {}

/** Input past a limit. */
export class TooLargeError extends UeError {}

/** No key in the key file is both free to use and recent enough to write under. */
export class NoCurrentKeyError extends UeError {}
