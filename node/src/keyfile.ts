/** Where an application's keys come from, by the ue command's rules, and when they have changed. */
import fs from 'node:fs';
import { resolve } from 'node:path';

import { ArgumentError, FormatError, KeyFileError, TooLargeError } from './errors.js';
import { PUBLIC_KEY, SECRET_KEY, WRITER_KEY, lib, view } from './native.js';
import { MAX_FILE_BYTES, joined, unwrap, unwrapSync } from './unwrap.js';
import { FileVersion } from './version.js';

const RETRY_MS = 1000;
const WATCH_MS = 100;

const watchers = new FinalizationRegistry<() => void>((stop) => { stop(); });

/** An error would repeat it, and a lookup would send it. */
export function refuseKey(text: unknown, what: string): string {
  if (typeof text !== 'string') throw new TypeError(`${what} must be a string`);
  if (/UE-(SECRET|WRITER)-KEY:/.test(text)) throw new ArgumentError(`this is a key, not ${what}`);
  return text;
}

function readFile(path: string): Buffer {
  const pieces: Buffer[] = [];
  const descriptor = fs.openSync(path, 'r');
  try {
    for (let size = 0; size <= MAX_FILE_BYTES;) {
      const room = Buffer.alloc(1 << 16);
      const count = fs.readSync(descriptor, room);
      if (count === 0) return joined(pieces);
      pieces.push(room.subarray(0, count));
      size += count;
    }
    throw new TooLargeError(`a key file has at most ${String(MAX_FILE_BYTES)} bytes`);
  } finally {
    for (const piece of pieces) piece.fill(0);
    fs.closeSync(descriptor);
  }
}

/** Apart from the class, so that the listener keeps nothing else alive. */
function watch(path: string, file: KeyFile): void {
  const reference = new WeakRef(file);
  const listener = () => reference.deref()?.update();
  fs.watchFile(path, { persistent: false, interval: WATCH_MS }, listener);
  watchers.register(file, () => { fs.unwatchFile(path, listener); });
}

export class KeyFile {
  readonly name: string;
  /** Without it, the keys are in UE_KEY. */
  readonly #disk: FileVersion | undefined;
  readonly #isNamed: boolean;
  readonly #command: string | undefined;
  readonly #adopt: (clear: Buffer) => void;
  #version: string | undefined;
  #isStillValid = false;
  #unwrapping: Promise<void> | undefined;
  #failure: { version: string; error: Error; until: number } | undefined;

  /** `adopt` gets each version of the file that is read, and throws if that is no key file. */
  constructor(path: string | undefined, command: string | undefined,
              adopt: (clear: Buffer) => void) {
    const { UE_KEY, UE_KEY_FILE, UE_UNWRAP } = process.env;
    const named = path ?? (UE_KEY_FILE || undefined);
    this.#isNamed = path !== undefined || !UE_KEY_FILE !== !UE_KEY;
    this.name = named === undefined ? 'UE_KEY' : resolve(refuseKey(named, "a file's name"));
    this.#disk = named === undefined ? undefined : new FileVersion(this.name);
    this.#command = command ?? UE_UNWRAP;
    this.#adopt = adopt;
    // An idle process must not first learn of a new key from a value that needs the key.
    if (this.#disk && this.#command) watch(this.name, this);
  }

  /**
   * Whether the adopted keys will do until the file is unwrapped.  They will not if the file has
   * been gone or broken since, because that is how keys are withdrawn.
   */
  get mayWriteMeanwhile(): boolean {
    return this.#isStillValid;
  }

  /** Reads the file if it has changed.  Returns why the adopted keys are not the file's, if so. */
  update(): Error | undefined {
    const trouble = this.#follow();
    if (!(trouble instanceof KeyFileError)) this.#isStillValid = trouble === undefined;
    return trouble;
  }

  #follow(): Error | undefined {
    let version;
    try {
      version = this.#currentVersion();
    } catch (error) {
      return error as Error;
    }
    if (version === this.#version) return undefined;
    if (!this.#unwrapping && !this.#hasJustFailed(version)) {
      let content: Buffer | undefined;
      try {
        content = this.#disk ? readFile(this.name) : Buffer.from(process.env.UE_KEY ?? '');
        this.#load(content, version);
      } catch (error) {
        // What is taken for a wrapped file may be a key that is damaged.
        content?.fill(0);
        this.#fail(version, error);
      }
    }
    if (version === this.#version) return undefined;
    return this.#failure?.version === version ? this.#failure.error : new KeyFileError(
      `${this.name} has changed, and is still being unwrapped: await refresh(), and try again`);
  }

  /** As update(), once any unwrapping has ended. */
  async settle(): Promise<Error | undefined> {
    for (;;) {
      const error = this.update();
      if (!error || !this.#unwrapping) return error;
      await this.#unwrapping;
    }
  }

  #currentVersion(): string {
    if (!this.#isNamed) {
      throw new ArgumentError("give a key file after the keyring's name, or set one of"
        + ' UE_KEY_FILE and UE_KEY');
    }
    return this.#disk?.current() ?? '';
  }

  #hasJustFailed(version: string): boolean {
    return this.#failure?.version === version && performance.now() < this.#failure.until;
  }

  #fail(version: string, thrown: unknown): void {
    const error = thrown as Error;
    if (this.#version !== undefined && this.#failure?.version !== version) {
      process.emitWarning(`${this.name} has changed, and does not open: ${error.message}`, 'ue');
    }
    this.#failure = { version, error, until: performance.now() + RETRY_MS };
  }

  #load(content: Buffer, version: string): void {
    if (content.length === 0
        || [SECRET_KEY, WRITER_KEY, PUBLIC_KEY].includes(lib().fileKind(view(content)))) {
      this.#take(content, version);
    } else if (!this.#command) {
      throw new FormatError(`${this.name} holds no ue key: if it is wrapped, name the command`
        + ' that opens it in UE_UNWRAP');
    } else if (this.#version === undefined && !this.#failure) {
      // There are no keys yet to go on with.
      this.#take(unwrapSync(this.#command, content, this.name), version);
    } else {
      this.#unwrapping = unwrap(this.#command, content, this.name)
        .then((clear) => {
          try {
            // A write under a key that has left the file meanwhile would be lost.
            if (this.#currentVersion() === version) this.#take(clear, version);
          } finally {
            clear.fill(0);
          }
        })
        .catch((error: unknown) => { this.#fail(version, error); })
        .finally(() => {
          content.fill(0);
          this.#unwrapping = undefined;
          // A rotation replaces the file twice in quick succession.
          this.update();
        });
    }
  }

  #take(clear: Buffer, version: string): void {
    try {
      this.#adopt(clear);
    } finally {
      clear.fill(0);
    }
    this.#version = version;
    this.#failure = undefined;
  }
}
