/** The keys of a file's latest version.  They stay in libue's memory, which it wipes on release. */
import { NoCurrentKeyError } from './errors.js';
import { freeBuffer, lib, produce, produceBuffer, view } from './native.js';
import type { Name, ParsedFile, Pointer, Writer } from './native.js';

export class Held {
  #file: ParsedFile | undefined;
  #decryptor: Pointer = null;
  #encryptor: Pointer = null;
  #isClosed = false;
  /** Of the keys that are not staged. */
  #newestEpoch = 0;
  readonly #writer: Writer;

  constructor(minEpoch: number) {
    this.#writer = { minEpoch };
  }

  /** Null for a public key or a writer's key. */
  get keys(): Pointer {
    return this.#file?.keys ?? null;
  }

  adopt(clear: Buffer): void {
    if (this.#isClosed) return;
    const file = produce(lib().keyFileParse, view(clear));
    this.#release();
    this.#file = file;
    const trial = { minEpoch: 0 };
    this.#newestEpoch = lib().chooseKey(trial, file) === 0 ? trial.minEpoch : Infinity;
  }

  /** An unwrapping may still end after this. */
  close(): void {
    this.#isClosed = true;
    this.#release();
  }

  #release(): void {
    if (this.#file === undefined) return;
    lib().encryptorFree(this.#encryptor);
    lib().decryptorFree(this.#decryptor);
    lib().keysetFree(this.#file.keys);
    freeBuffer(this.#file.loneKey);
    this.#file = undefined;
    this.#encryptor = this.#decryptor = null;
  }

  has(key: Name): boolean {
    return this.keys !== null && lib().keysetFind(this.keys, key) !== null;
  }

  decryptor(): Pointer {
    return this.#decryptor ??= produce(lib().decryptorNew, this.keys);
  }

  get mayLearnFromReads(): boolean {
    return this.#writer.minEpoch < this.#newestEpoch;
  }

  /** A value under a key that is not staged shows that writers have moved on to that key. */
  noteInUse(key: Name): void {
    if (key.epoch > this.#writer.minEpoch && !lib().isStaged(lib().keysetFind(this.keys, key))) {
      this.#writer.minEpoch = key.epoch;
    }
  }

  /** The choice can change only with the file, since noteInUse() never passes a key of it. */
  encryptor(fileName: string): Pointer {
    if (this.#encryptor !== null || this.#file === undefined) return this.#encryptor;
    if (lib().chooseKey(this.#writer, this.#file) !== 0) {
      throw new NoCurrentKeyError(`${fileName} has no key to write under: ${lib().errorMessage()}`);
    }
    const { keys, loneKey } = this.#file;
    const binary = keys === null ? loneKey
      : produceBuffer(lib().writerKey, lib().keysetFind(keys, this.#writer.key as Name));
    let key: Pointer = null;
    try {
      key = produce(lib().publicKeyLoad, binary);
      return this.#encryptor = produce(lib().encryptorNew, key);
    } finally {
      lib().publicKeyFree(key);
      if (binary !== loneKey) freeBuffer(binary);
    }
  }
}
