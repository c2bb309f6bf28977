/** Keys for a running application, which follow a rotation. */
import { inspect } from 'node:util';

import { Ciphertext, keyOf, usingBinary } from './ciphertext.js';
import { ArgumentError, NoCurrentKeyError, NotAuthenticError, WrongKeyError } from './errors.js';
import { checkType, decode, encode } from './forms.js';
import type { Decrypted, Type, Types } from './forms.js';
import { Held } from './held.js';
import { KeyFile, refuseKey } from './keyfile.js';
import {
  AUTHENTICATED, copyTo, lib, lookupArguments, produceBuffer, using, view, viewText,
} from './native.js';
import type { Bytes, Pointer } from './native.js';

export interface KeyringOptions {
  /** Never write under an earlier epoch. */
  minEpoch?: number;
  /** The shell command that opens a wrapped file, in place of UE_UNWRAP. */
  unwrap?: string;
  /** Read the file only when a key is first needed. */
  lazy?: boolean;
}

/** What is fixed for a column.  Each method takes all of it, and uses what it needs. */
export interface Options<T extends Type = Type> {
  type?: T;
  /** For numeric, the places after the point. */
  scale?: number;
  /** Decrypting needs the same. */
  context?: string | Uint8Array;
  /** The label for a tag. */
  search?: string;
  envelope?: boolean;
  /** Demand a MAC. */
  authenticated?: boolean;
}

/** The parameters for ue_lookup($1, $2, $3, $4). */
export type Lookup = [name: string, tags: string, epochs: string, keyIds: string];

const KEYRING_OPTIONS = { minEpoch: 'number', unwrap: 'string', lazy: 'boolean' };
const OPTIONS = {
  type: 'string', scale: 'number', context: undefined, search: 'string', envelope: 'boolean',
  authenticated: 'boolean',
};
const NO_CONTEXT = view(Buffer.alloc(0));

const finalizer = new FinalizationRegistry<Held>((held) => { held.close(); });

/** A mistyped option would leave a value unbound or untagged. */
function checkNames(options: unknown, known: Record<string, string | undefined>): void {
  if (typeof options !== 'object' || options === null) {
    throw new TypeError('the options must be an object');
  }
  for (const name in options) {
    const value = (options as Record<string, unknown>)[name];
    if (!Object.hasOwn(known, name)) {
      throw new TypeError(`the options are ${Object.keys(known).join(', ')}, and no others`);
    }
    if (value !== undefined && known[name] && typeof value !== known[name]) {
      throw new TypeError(`${name} must be a ${known[name]}`);
    }
  }
}

/** @internal */
export function checkOptions(options: Options): void {
  checkNames(options, OPTIONS);
  checkType(options.type, options.scale, options.search !== undefined);
  const { context = '' } = options;
  if (typeof context !== 'string' && !ArrayBuffer.isView(context)) {
    throw new TypeError('context must be a string or bytes');
  }
}

function contextOf({ context }: Options): Bytes {
  return context === undefined ? NO_CONTEXT : view(encode(context));
}

/**
 * Encrypts under the newest key in the file that is not staged, and follows the file.  It never
 * goes back before an epoch that it has written under or read.  The file may be wrapped, or be a
 * public key or a writer's key.  Without a path, the keys come from UE_KEY_FILE or UE_KEY.
 */
export class LiveKeyring {
  static #made = 0;
  readonly #serial = LiveKeyring.#made++;
  readonly #name: string;
  readonly #held: Held;
  readonly #file: KeyFile;

  /** `name` is the name that the key is published under. */
  constructor(name: string, path?: string, options: KeyringOptions = {}) {
    checkNames(options, KEYRING_OPTIONS);
    const { minEpoch = 0, unwrap, lazy } = options;
    if (minEpoch !== minEpoch >>> 0) throw new ArgumentError('minEpoch must be an epoch');
    this.#name = refuseKey(name, "a keyring's name");
    const held = this.#held = new Held(minEpoch);
    this.#file = new KeyFile(path, unwrap, held.adopt.bind(held));
    finalizer.register(this, held);
    if (!lazy) this.#followToWrite();
  }

  /** @internal */
  get name(): string {
    return this.#name;
  }

  /** @internal */
  get serial(): number {
    return this.#serial;
  }

  encrypt(value: string | Uint8Array, options?: Options<never>): Ciphertext;
  encrypt<T extends Type>(value: Types[T], options: Options<T> & { type: T }): Ciphertext;
  encrypt(value: unknown, options: Options = {}): Ciphertext {
    return this.seal(value, options, (binary) => new Ciphertext(binary));
  }

  /** @internal As encrypt(), but it lends the binary form to a function. */
  seal<T>(value: unknown, options: Options, use: (binary: Bytes<Pointer>) => T): T {
    checkOptions(options);
    const { search } = options;
    const rest = [contextOf(options), options.envelope ? 1 : 0] as const;
    const plaintext = encode(value, options.type, options.scale);
    try {
      this.#followToWrite();
      const encryptor = this.#held.encryptor(this.#file.name);
      const sealed = search === undefined
        ? produceBuffer(lib().encrypt, encryptor, view(plaintext), ...rest)
        : produceBuffer(lib().encryptSearchable, encryptor, this.#secretKeys('tag', ArgumentError),
          viewText(search), view(plaintext), ...rest);
      return using(sealed, (binary) => {
        if (options.authenticated && !(keyOf(binary).suite & AUTHENTICATED)) {
          throw new NoCurrentKeyError(`a MAC is demanded, but the key in ${this.#file.name} is not`
            + ' authenticated: run "ue rotate --authenticate"');
        }
        return use(binary);
      });
    } finally {
      plaintext.fill(0);
    }
  }

  /** The value is a Ciphertext, or its text or binary form.  Without a type, it gives a Buffer. */
  decrypt<T extends Type = 'bytes'>(
    value: Ciphertext | string | Uint8Array, options: Options<T> = {},
  ): Decrypted<T> {
    checkOptions(options);
    const [context, demandsMac] = [contextOf(options), options.authenticated === true];
    const plaintext = usingBinary(value, (binary) => this.#open(binary, context, demandsMac));
    return decode(plaintext, options.type ?? 'bytes') as Decrypted<T>;
  }

  /** What finds a term, or any of several. */
  lookup(terms: string | Uint8Array | readonly (string | Uint8Array)[],
         options: Options<never> & { search: string }): Lookup;
  lookup<T extends Type>(terms: Types[T] | readonly Types[T][],
                         options: Options<T> & { search: string; type: T }): Lookup;
  lookup(terms: unknown, options: Options): Lookup {
    checkOptions(options);
    const { search } = options;
    if (search === undefined) throw new TypeError('a lookup needs the option search');
    const encoded: Buffer[] = [];
    try {
      for (const term of Array.isArray(terms) ? terms : [terms]) {
        encoded.push(encode(term, options.type, options.scale));
      }
      // From here on no code of the caller's may run, since it could free the keys.
      this.#followToWrite();
      const keys = this.#secretKeys('look up', ArgumentError);
      return [this.#name, ...lookupArguments(keys, search, encoded)] as Lookup;
    } finally {
      for (const term of encoded) term.fill(0);
    }
  }

  /** Waits until the keys are those in the file, which takes time only if the file is wrapped. */
  async refresh(): Promise<void> {
    const trouble = await this.#file.settle();
    if (trouble) throw trouble;
  }

  [inspect.custom](): string {
    return `LiveKeyring <${this.#name}>`;
  }

  #open(binary: Bytes, context: Bytes, demandsMac: boolean): Buffer {
    if (demandsMac && !(keyOf(binary).suite & AUTHENTICATED)) {
      throw new NotAuthenticError('the value is not authentic: a MAC is demanded, and it has none');
    }
    // A file that is gone or broken stops no read whose key is at hand.
    const trouble = this.#file.update();
    if (trouble && !this.#held.has(keyOf(binary))) throw trouble;
    this.#secretKeys('decrypt', WrongKeyError);
    const plaintext = using(produceBuffer(lib().decrypt, this.#held.decryptor(), binary, context),
      (output) => copyTo(Buffer.alloc(output.size), output));
    if (this.#held.mayLearnFromReads) this.#held.noteInUse(keyOf(binary));
    return plaintext;
  }

  #followToWrite(): void {
    const trouble = this.#file.update();
    if (trouble && !this.#file.mayWriteMeanwhile) throw trouble;
  }

  #secretKeys(action: string, Refusal: new (message: string) => Error): Pointer {
    if (this.#held.keys === null) {
      throw new Refusal(`${this.#file.name} has no secret key, so it cannot ${action}`);
    }
    return this.#held.keys;
  }
}
