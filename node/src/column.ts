/** What an encrypted column does, apart from the ORM that declares it. */
import { createHash } from 'node:crypto';

import { Ciphertext } from './ciphertext.js';
import { ArgumentError, FormatError, UeError } from './errors.js';
import type { Type } from './forms.js';
import { LiveKeyring, checkOptions } from './live.js';
import type { Lookup, Options } from './live.js';
import { copyTo, view } from './native.js';

/**
 * A parameter that node-postgres sends in binary.  A column that is still of the type text then
 * refuses it, where the text form would be stored as if it were the value.
 */
export class Sealed {
  readonly #binary: Buffer;

  constructor(binary: Buffer, readonly kind: string) {
    this.#binary = binary;
  }

  toPostgres(): Buffer {
    return this.#binary;
  }

  toString(): string {
    return String(new Ciphertext(view(this.#binary)));
  }

  toJSON(): string {
    return this.toString();
  }
}

function digest(...facts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(facts)).digest('hex').slice(0, 12);
}

/** libue would refuse it too, but only once drizzle-kit had put it into a constraint. */
function checkLabel(label: string | undefined): void {
  if (label !== undefined && !/^(?=.{1,255}$)[ -9;-~]*(:casefold)?$/.test(label)) {
    throw new ArgumentError('a label has 1 to 255 printable ASCII characters, and no colon except'
      + ' in a final ":casefold"');
  }
}

export class EncryptedColumn {
  readonly name: string;
  /** Columns of one kind can open each other's values.  Its first part says whose tags agree. */
  readonly kind: string;
  readonly #keys: LiveKeyring;
  readonly #options: Options & { type: Type };

  constructor(name: string, keys: LiveKeyring, options: Options) {
    if (typeof name !== 'string' || name === '' || !(keys instanceof LiveKeyring)) {
      throw new TypeError('an encrypted column takes its name, and then a LiveKeyring');
    }
    this.name = name;
    this.#keys = keys;
    this.#naming(() => {
      checkOptions(options);
      checkLabel(options.search);
    });
    this.#options = { ...options, type: options.type ?? 'text' };
    const { type, scale, context, search, authenticated = false } = this.#options;
    this.kind = `${digest(keys.name, search)}_`
      + digest(keys.serial, type, scale, context, authenticated);
  }

  get label(): string | undefined {
    return this.#options.search;
  }

  seal(value: unknown): Sealed | null {
    return value === null ? null
      : this.#naming(() => this.#keys.seal(value, this.#options,
        (binary) => new Sealed(copyTo(Buffer.allocUnsafe(binary.size), binary), this.kind)));
  }

  open(stored: unknown): unknown {
    return this.#naming(() => {
      if (typeof stored !== 'string' || !stored.startsWith('ue-ciphertext:')) {
        throw new FormatError('its column is plain: run "ue encrypt-column"');
      }
      return this.#keys.decrypt(stored, this.#options);
    });
  }

  /** As in SQL, a comparison with null is neither true nor false. */
  lookup(terms: unknown): Lookup {
    const listed: unknown[] = Array.isArray(terms) ? terms : [terms];
    const known = listed.filter((term) => term !== null);
    const options = this.#options as Options & { type: Type; search: string };
    const found = this.#naming(() => this.#keys.lookup(known, options));
    if (known.length < listed.length) {
      found[1] = found[1].replace('{', known.length > 0 ? '{NULL,' : '{NULL');
    }
    return found;
  }

  refusal(use: string): ArgumentError {
    return refusal(this.name, use);
  }

  /** A new error, since the keyring may throw the same one again. */
  #naming<T>(action: () => T): T {
    try {
      return action();
    } catch (error) {
      if (!(error instanceof UeError || error instanceof TypeError)) throw error;
      throw new (error.constructor as ErrorConstructor)(`${this.name}: ${error.message}`);
    }
  }
}

export function refusal(column: string, use: string): ArgumentError {
  return new ArgumentError(`${column} is encrypted, so the database cannot ${use}`);
}
