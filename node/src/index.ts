/** Client-side encryption for PostgreSQL's ue extension, over libue.  See also ue/drizzle. */
export type { Ciphertext, KeyName } from './ciphertext.js';
export {
  ArgumentError, DamagedError, UeError as Error, FormatError, KeyFileError, NoCurrentKeyError,
  NotAuthenticError, TooLargeError, VersionError, WrongContextError, WrongKeyError,
} from './errors.js';
export type { Type, Types } from './forms.js';
export { type KeyringOptions, LiveKeyring, type Lookup, type Options } from './live.js';
