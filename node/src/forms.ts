/**
 * Each type's sealed form: PostgreSQL's text form, as Python and "ue encrypt-column" write it.
 * No error repeats a value.
 */
import { isDate, isUint8Array } from 'node:util/types';

import { ArgumentError, FormatError } from './errors.js';

/** The JavaScript type for each name that the option `type` takes. */
export interface Types {
  text: string;
  bytes: Uint8Array;
  json: unknown;
  boolean: boolean;
  integer: number;
  bigint: bigint;
  numeric: string;
  date: string;
  timestamp: Date;
  timestamptz: Date;
  uuid: string;
}

export type Type = keyof Types;
export type Decrypted<T extends Type> = T extends 'bytes' ? Buffer : Types[T];

/** Each function gives undefined for what it does not take. */
interface Form {
  takes: string;
  write(value: unknown, scale?: number): string | undefined;
  read(text: string): unknown;
}

const INTEGER = /^-?\d+$/;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;
const LONE_SURROGATE = /\p{Surrogate}/u;
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** JSON.stringify() would turn NaN, a Map or an invalid Date into null or {} without a word. */
function refuseLoss(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const isWhole = typeof value === 'number' ? Number.isFinite(value)
    : value === null ? !isDate(this[key])
      : /Object|Array\]|String|Boolean|Undefined/.test(Object.prototype.toString.call(value));
  if (!isWhole || ArrayBuffer.isView(value)) throw new RangeError();
  return value;
}

function readJson(text: string): unknown {
  const value: unknown = JSON.parse(text, refuseLoss);
  const numbers = /\d{16}/.test(text) ? text.match(/"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][-+.\w]*/g) : [];
  const isRounded = (digits: string) => INTEGER.test(digits) && String(Number(digits)) !== digits
    && BigInt(Number(digits)) !== BigInt(digits);
  return numbers?.some(isRounded) ? undefined : value;
}

function numeric(value: unknown, scale?: number): string | undefined {
  if (typeof value !== 'string') return undefined;
  if (/^(NaN|-?Infinity)$/.test(value)) return value;
  const [, sign, whole, given = ''] = /^(-?)(\d+)(?:\.(\d+))?$/.exec(value) ?? [];
  if (whole === undefined || /[1-9]/.test(given.slice(scale ?? given.length))) return undefined;
  const places = scale === undefined ? given : given.slice(0, scale).padEnd(scale, '0');
  return (sign && /[1-9]/.test(value) ? '-' : '') + whole.replace(/^0+(?=\d)/, '')
    + (places && `.${places}`);
}

/** Within the years that Python has too.  A Date would take the 30th of February for March. */
function moment(iso: string): Date | undefined {
  const found = new Date(iso);
  return /^(?!0000)\d{4}-/.test(iso) && found.toJSON() === iso ? found : undefined;
}

function date(value: unknown): string | undefined {
  return typeof value === 'string' && moment(`${value}T00:00:00.000Z`) ? value : undefined;
}

function timestamps(zone: '' | '+00'): Form {
  return {
    takes: 'a Date in the years 1 to 9999',
    write(value) {
      const iso = isDate(value) ? value.toISOString() : '';
      return moment(iso) && iso.replace('T', ' ').replace(/\.?0*Z$/, '') + zone;
    },
    read(text) {
      const [, day = '', time = '', fraction = '', rest] =
        /^(\S+) ([\d:]{8})(?:\.(\d{1,6}))?(.*)$/.exec(text) ?? [];
      const milliseconds = fraction.slice(0, 3).padEnd(3, '0');
      return rest === zone ? moment(`${day}T${time}.${milliseconds}Z`) : undefined;
    },
  };
}

function uuid(value: unknown): string | undefined {
  return typeof value === 'string' && UUID.test(value) ? value.toLowerCase() : undefined;
}

const FORMS: Record<Exclude<Type, 'bytes'>, Form> = {
  text: {
    takes: 'a string, which must have no lone surrogate',
    write: (value) => typeof value === 'string' && !LONE_SURROGATE.test(value) ? value : undefined,
    read: (text) => text,
  },
  json: {
    takes: 'what JSON can hold',
    write: (value) => JSON.stringify(value, refuseLoss),
    read: readJson,
  },
  boolean: {
    takes: 'true or false',
    write: (value) => typeof value === 'boolean' ? (value ? 't' : 'f') : undefined,
    read: (text) => text === 't' || text === 'f' ? text === 't' : undefined,
  },
  integer: {
    takes: 'a safe integer',
    write: (value) => Number.isSafeInteger(value) ? String(value) : undefined,
    read: (text) => INTEGER.test(text) && Number.isSafeInteger(+text) ? +text : undefined,
  },
  bigint: {
    takes: 'a bigint',
    write: (value) => typeof value === 'bigint' ? String(value) : undefined,
    read: (text) => INTEGER.test(text) ? BigInt(text) : undefined,
  },
  numeric: {
    takes: 'a string such as "-1.50", with no more places than the scale',
    write: numeric,
    read: (text) => numeric(text) && text,
  },
  date: { takes: 'a string such as "2024-02-29"', write: date, read: date },
  timestamp: timestamps(''),
  timestamptz: timestamps('+00'),
  uuid: { takes: 'a string with the four hyphens', write: uuid, read: uuid },
};

/** The engine's own errors may quote the value. */
function quietly<T>(attempt: () => T): T | undefined {
  try {
    return attempt();
  } catch {
    return undefined;
  }
}

export function checkType(type: unknown, scale: unknown, isSearched: boolean): void {
  if (type !== undefined && type !== 'bytes' && !Object.hasOwn(FORMS, type as string)) {
    throw new ArgumentError(`type must be one of bytes, ${Object.keys(FORMS).join(', ')}`);
  }
  if (scale !== undefined && !(type === 'numeric' && typeof scale === 'number'
      && Number.isInteger(scale) && scale >= 0 && scale <= 1000)) {
    throw new ArgumentError('scale is for the type numeric, and is from 0 to 1000');
  }
  if (isSearched && (type === 'json' || (type === 'numeric' && scale === undefined))) {
    throw new ArgumentError('equal values must be written alike to be searched: that holds for'
      + ' numeric only with a scale, and never for json');
  }
}

/** A copy, for the caller to wipe.  Without a type, the value is text or bytes. */
export function encode(value: unknown, type?: Type, scale?: number): Buffer {
  if (type === 'bytes' || (type === undefined && typeof value !== 'string')) {
    if (isUint8Array(value)) return Buffer.from(value);
    throw new TypeError(type ? 'expected bytes' : 'expected a string or bytes');
  }
  const form = FORMS[type ?? 'text'];
  const text = quietly(() => form.write(value, scale));
  if (text === undefined) throw new ArgumentError(`the type ${type ?? 'text'} takes ${form.takes}`);
  return Buffer.from(text);
}

/** It wipes the plaintext, unless that is the result. */
export function decode(plaintext: Buffer, type: Type): unknown {
  if (type === 'bytes') return plaintext;
  const value = quietly(() => FORMS[type].read(utf8.decode(plaintext)));
  plaintext.fill(0);
  if (value === undefined) {
    throw new FormatError(`the decrypted value does not fit the type ${type}: read it as `
      + (type === 'text' ? 'bytes' : 'text'));
  }
  return value;
}
