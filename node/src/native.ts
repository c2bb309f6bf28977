/** ue.h, through koffi. */
import koffi from 'koffi';
import type { LibraryHandle } from 'koffi';

import * as errors from './errors.js';

export const SECRET_KEY = 1, PUBLIC_KEY = 2, CIPHERTEXT = 4, WRITER_KEY = 5;
export const AUTHENTICATED = 128;

export type Pointer = bigint | null;

/** Both ue_bytes and ue_buffer. */
export interface Bytes<Data = Uint8Array | Pointer> {
  data: Data;
  size: number;
}

export interface Name {
  suite: number;
  epoch: number;
  /** The keyring and then the id.  A typed array would take microseconds to make. */
  words: number[];
}

export interface ParsedFile {
  keys: Pointer;
  loneKey: Bytes<Pointer>;
  loneName: Name;
}

export interface Writer {
  key?: Name;
  minEpoch: number;
}

type TypeSpec = Parameters<typeof koffi.pointer>[1];
type Out<T> = [T | null];
type Output = BigUint64Array;

/** Room for three ue_buffers.  Koffi would take microseconds to turn each into an object. */
const buffers: Output = new BigUint64Array(new ArrayBuffer(3 * 16));

const ERRORS: Partial<Record<number, typeof errors.UeError>> = {
  4: errors.ArgumentError,
  5: errors.FormatError,
  6: errors.VersionError,
  7: errors.DamagedError,
  8: errors.WrongKeyError,
  9: errors.WrongContextError,
  11: errors.TooLargeError,
  13: errors.NotAuthenticError,
};

function open(): LibraryHandle {
  if (koffi.sizeof('size_t') !== 8) throw new errors.UeError('ue needs a 64-bit Node.js');
  let library;
  try {
    // Node.js exports an OpenSSL of its own, which must not mix with the one that libue links.
    library = koffi.load(process.env.UE_LIBRARY ?? 'libue.so.1', { deep: true });
  } catch (error) {
    throw new errors.UeError(`${String(error)}: install libue, or give its path in UE_LIBRARY`);
  }
  try {
    library.func('ue_choose_key', 'int', []);
  } catch {
    throw new errors.UeError('libue is older than this package: install libue 1.2 or later');
  }
  return library;
}

function bind() {
  const library = open();
  const any = 'void *';
  const { array, pointer, struct } = koffi;
  const out = (type: TypeSpec) => koffi.out(pointer(type));
  const bytes = struct({ data: any, size: 'size_t' });
  const text = struct({ data: 'str', size: 'size_t' });
  const name = struct({ suite: 'int', epoch: 'uint32_t', words: array('uint32_t', 6, 'Array') });
  const info = struct({
    kind: 'int', version: 'uint', size: 'size_t', key: name, oldKey: name, tokenType: 'int',
    mode: 'int', paddedSize: 'uint32_t', updatesLeft: 'uint32_t', variance: 'uint64_t',
  });
  const file = struct({ keys: any, loneKey: bytes, loneName: name });
  const writer = struct({ key: name, minEpoch: 'uint32_t', published: any, nPublished: 'size_t' });

  // eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters
  function func<Arguments extends unknown[], Result = number>(
    symbol: string, parameters: TypeSpec[], result: TypeSpec = 'int',
  ) {
    return library.func(symbol, result, parameters) as (...given: Arguments) => Result;
  }
  const free = (symbol: string) => func<[Pointer], undefined>(symbol, [any], 'void');
  const make = (symbol: string) => func<[Out<Pointer>, Pointer]>(symbol, [out(any), any]);

  return {
    memcpy: func<[Uint8Array, Pointer, number], Pointer>('memcpy', [any, any, 'size_t'], any),
    statx: func<[number, Buffer, number, number, Uint32Array]>(
      'statx', ['int', any, 'int', 'uint', any]),
    errorMessage: func<[], string>('ue_error_message', [], 'str'),
    suiteName: func<[number], string>('ue_suite_name', ['int'], 'str'),
    bufferFree: func<[Output], undefined>('ue_buffer_free', [any], 'void'),
    inspect: func<[Out<{ key: Name }>, number, Bytes]>('ue_inspect', [out(info), 'int', bytes]),
    toText: func<[Output, Bytes]>('ue_to_text', [any, bytes]),
    fromText: func<[Output, number, Bytes<string>]>(
      'ue_from_text', [any, 'int', text]),
    fileKind: func<[Bytes]>('ue_file_kind', [bytes]),
    keyFileParse: func<[Out<ParsedFile>, Bytes]>('ue_key_file_parse', [out(file), bytes]),
    chooseKey: func<[Writer, ParsedFile]>(
      'ue_choose_key', [koffi.inout(pointer(writer)), pointer(file)]),
    keysetFind: func<[Pointer, Name], Pointer>('ue_keyset_find', [any, pointer(name)], any),
    keysetFree: free('ue_keyset_free'),
    isStaged: func<[Pointer], boolean>('ue_secret_key_is_staged', [any], 'bool'),
    writerKey: func<[Output, Pointer]>('ue_writer_key', [any, any]),
    publicKeyLoad: func<[Out<Pointer>, Bytes]>('ue_public_key_load', [out(any), bytes]),
    publicKeyFree: free('ue_public_key_free'),
    encryptorNew: make('ue_encryptor_new'),
    encryptorFree: free('ue_encryptor_free'),
    decryptorNew: make('ue_decryptor_new'),
    decryptorFree: free('ue_decryptor_free'),
    encrypt: func<[Output, Pointer, Bytes, Bytes, number]>(
      'ue_encrypt', [any, any, bytes, bytes, 'int']),
    encryptSearchable: func<[Output, Pointer, Pointer, Bytes<string>, Bytes, Bytes, number]>(
      'ue_encrypt_searchable', [any, any, any, text, bytes, bytes, 'int']),
    decrypt: func<[Output, Pointer, Bytes, Bytes]>('ue_decrypt', [any, any, bytes, bytes]),
    lookupArguments: func<[Output, Pointer, Bytes<string>, Bytes[], number]>(
      'ue_lookup_arguments', [any, any, text, pointer(bytes), 'size_t']),
  };
}

let bound: ReturnType<typeof bind> | undefined;

/** Not before it is needed, since drizzle-kit reads a schema on machines that lack libue. */
export function lib(): ReturnType<typeof bind> {
  return bound ??= bind();
}

export function view(data: Uint8Array): Bytes {
  return { data, size: data.length };
}

/** Not for secrets, since nothing wipes koffi's copy. */
export function viewText(data: string): Bytes<string> {
  return { data, size: Buffer.byteLength(data) };
}

function check(result: number): void {
  if (result !== 0) {
    throw new (ERRORS[result] ?? errors.UeError)(lib().errorMessage());
  }
}

/** Calls a function whose first parameter is its output. */
export function produce<T, Arguments extends unknown[]>(
  call: (output: Out<T>, ...given: Arguments) => number, ...given: Arguments
): T {
  const output: Out<T> = [null];
  check(call(output, ...given));
  return output[0] as T;
}

function bufferAt(index: number): Bytes<Pointer> {
  return { data: buffers[2 * index] ?? null, size: Number(buffers[2 * index + 1]) };
}

/** As produce(), for an output that is a ue_buffer. */
export function produceBuffer<Arguments extends unknown[]>(
  call: (output: Output, ...given: Arguments) => number, ...given: Arguments
): Bytes<Pointer> {
  check(call(buffers, ...given));
  return bufferAt(0);
}

/** The last three arguments of ue_lookup(). */
export function lookupArguments(keys: Pointer, label: string, terms: Buffer[]): string[] {
  check(lib().lookupArguments(buffers, keys, viewText(label), terms.map(view), terms.length));
  return [bufferAt(0), bufferAt(1), bufferAt(2)].map(takeText);
}

export function freeBuffer({ data, size }: Bytes<Pointer>): void {
  buffers[0] = data ?? 0n;
  buffers[1] = BigInt(size);
  lib().bufferFree(buffers);
}

/** Lends libue's output to a function, and then frees it. */
export function using<T>(output: Bytes<Pointer>, use: (bytes: Bytes<Pointer>) => T): T {
  try {
    return use(output);
  } finally {
    freeBuffer(output);
  }
}

export function copyTo(target: Buffer, { data, size }: Bytes<Pointer>): Buffer {
  lib().memcpy(target, data, size);
  return target;
}

export function takeText(output: Bytes<Pointer>): string {
  return using(output, ({ data, size }) => koffi.decode.string(data, size));
}
