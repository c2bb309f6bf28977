/** Runs the command that opens a key file.  No error repeats it, since it may hold a password. */
import { spawn, spawnSync } from 'node:child_process';

import { KeyFileError } from './errors.js';

export const MAX_FILE_BYTES = 32 << 20;
const TIMEOUT_MS = 60_000;

function failure(name: string, status: number | null): KeyFileError {
  return new KeyFileError(`could not unwrap ${name}: the command ` + (
    status ? `exited with ${String(status)}`
      : 'was killed, took too long, wrote too much, or did not start'));
}

/** Joins the pieces of a secret, and leaves no other copy. */
export function joined(pieces: Buffer[]): Buffer {
  const whole = Buffer.concat(pieces);
  for (const piece of pieces) piece.fill(0);
  return whole;
}

export function unwrapSync(command: string, wrapped: Buffer, name: string): Buffer {
  const { status, stdout, error } = spawnSync(command, {
    shell: true, input: wrapped, stdio: ['pipe', 'pipe', 'inherit'], timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL', maxBuffer: MAX_FILE_BYTES,
  });
  // A command need not read its input.
  if (status === 0 && (!error || ('code' in error && error.code === 'EPIPE'))) return stdout;
  (stdout as Buffer | null)?.fill(0);
  throw failure(name, status);
}

export async function unwrap(command: string, wrapped: Buffer, name: string): Promise<Buffer> {
  const pieces: Buffer[] = [];
  let timer;
  const status = await new Promise<number | null>((resolve) => {
    const child = spawn(command, { shell: true, stdio: ['pipe', 'pipe', 'inherit'] });
    let size = 0;
    // The shell's own children may hold the pipe open after it is dead.
    const giveUp = () => {
      resolve(null);
      child.kill('SIGKILL');
      child.stdout.destroy();
    };
    child.on('error', () => { resolve(null); }).on('close', resolve);
    child.stdout.on('data', (piece: Buffer) => {
      pieces.push(piece);
      size += piece.length;
      if (size > MAX_FILE_BYTES) giveUp();
    });
    child.stdin.on('error', () => undefined).end(wrapped);
    timer = setTimeout(giveUp, TIMEOUT_MS);
  }).catch(() => null);
  clearTimeout(timer);

  const clear = joined(pieces);
  if (status === 0) return clear;
  clear.fill(0);
  throw failure(name, status);
}
