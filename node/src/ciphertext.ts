import { inspect } from 'node:util';

import { AUTHENTICATED, CIPHERTEXT, check, lib, produce, take, takeText, view } from './native.js';
import type { Bytes, Name, Pointer } from './native.js';

/** What names a key.  All of it is public. */
export interface KeyName {
  keyring: string;
  epoch: number;
  id: string;
  suite: string;
  authenticated: boolean;
}

/** @internal A ciphertext is no secret, so it may lie in the pool that small Buffers share. */
export function takeCiphertext(output: Bytes<Pointer>): Buffer {
  return take(output, (size) => Buffer.allocUnsafe(size));
}

/** @internal */
export function keyOf(binary: Bytes): Name {
  return produce(lib().inspect, CIPHERTEXT, binary).key;
}

/** An encrypted value.  As a string, in JSON and as a query's parameter, it is its text form. */
export class Ciphertext {
  readonly #binary: Buffer;

  /** From the text form or the binary form. */
  constructor(form: string | Uint8Array) {
    if (typeof form === 'string') {
      this.#binary = takeCiphertext(produce(lib().fromText, CIPHERTEXT, view(Buffer.from(form))));
    } else if (form instanceof Uint8Array) {
      this.#binary = Buffer.from(form);
      check(lib().validate(CIPHERTEXT, view(this.#binary)));
    } else {
      throw new TypeError('expected a ciphertext, as a string or as bytes');
    }
  }

  get key(): KeyName {
    const { epoch, suite, words } = keyOf(view(this.#binary));
    const bytes = Buffer.from(Uint32Array.from(words).buffer);
    return {
      keyring: bytes.toString('hex', 0, 8),
      epoch,
      id: bytes.toString('hex', 8),
      suite: lib().suiteName(suite),
      authenticated: (suite & AUTHENTICATED) !== 0,
    };
  }

  /** @internal */
  get binary(): Buffer {
    return this.#binary;
  }

  toString(): string {
    return takeText(produce(lib().toText, view(this.#binary)));
  }

  toJSON(): string {
    return this.toString();
  }

  toPostgres(): string {
    return this.toString();
  }

  [inspect.custom](): string {
    const { keyring, epoch } = this.key;
    return `Ciphertext <keyring ${keyring}, epoch ${String(epoch)}>`;
  }
}
