import { inspect } from 'node:util';

import {
  AUTHENTICATED, CIPHERTEXT, lib, produce, produceBuffer, takeText, using, view, viewText,
} from './native.js';
import type { Bytes, Name } from './native.js';

/** What names a key.  All of it is public. */
export interface KeyName {
  keyring: string;
  epoch: number;
  id: string;
  suite: string;
  authenticated: boolean;
}

/** @internal */
export function keyOf(binary: Bytes): Name {
  return produce(lib().inspect, CIPHERTEXT, binary).key;
}

/** @internal Lends a function the binary form of a ciphertext that comes in any form. */
export function usingBinary<T>(form: unknown, use: (binary: Bytes) => T): T {
  if (form instanceof Uint8Array) return use(view(form));
  if (typeof form !== 'string' && !(form instanceof Ciphertext)) {
    throw new TypeError('expected a ciphertext, as a Ciphertext, a string or bytes');
  }
  return using(produceBuffer(lib().fromText, CIPHERTEXT, viewText(String(form))), use);
}

/** An encrypted value.  As a string, in JSON and as a query's parameter, it is its text form. */
export class Ciphertext {
  readonly #text: string;

  /** @internal */
  constructor(binary: Bytes) {
    this.#text = takeText(produceBuffer(lib().toText, binary));
  }

  get key(): KeyName {
    const { epoch, suite, words } = usingBinary(this.#text, keyOf);
    const bytes = Buffer.from(Uint32Array.from(words).buffer);
    return {
      keyring: bytes.toString('hex', 0, 8),
      epoch,
      id: bytes.toString('hex', 8),
      suite: lib().suiteName(suite),
      authenticated: (suite & AUTHENTICATED) !== 0,
    };
  }

  toString(): string {
    return this.#text;
  }

  toJSON(): string {
    return this.#text;
  }

  toPostgres(): string {
    return this.#text;
  }

  [inspect.custom](): string {
    const { keyring, epoch } = this.key;
    return `Ciphertext <keyring ${keyring}, epoch ${String(epoch)}>`;
  }
}
