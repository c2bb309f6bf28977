/** Tells a file's versions apart.  Every use of a key asks, and fs.statSync() would be slower. */
import fs from 'node:fs';

import { lib } from './native.js';

const AT_FDCWD = -100;
const STATX_BASIC_STATS = 0x7ff;
/** Where struct statx has the inode, the size, ctime and mtime, on every processor. */
const IDENTITY = [8, 9, 10, 11, 24, 25, 26, 28, 29, 30];

const status = new Uint32Array(64);

export class FileVersion {
  readonly #cPath: Buffer;
  #words: (number | undefined)[] = [];
  #text = '';

  constructor(readonly path: string) {
    this.#cPath = Buffer.from(`${path}\0`);
  }

  current(): string {
    if (lib().statx(AT_FDCWD, this.#cPath, 0, STATX_BASIC_STATS, status) !== 0) {
      // This throws the usual error, unless a container's filter has refused statx() alone.
      const { ino, size, ctimeMs, mtimeMs } = fs.statSync(this.path);
      return [ino, size, ctimeMs, mtimeMs].join();
    }
    if (IDENTITY.some((word, at) => status[word] !== this.#words[at])) {
      this.#words = IDENTITY.map((word) => status[word]);
      this.#text = this.#words.join();
    }
    return this.#text;
  }
}
