/** File access whose failures name the file and the way out. */

import { closeSync, fstatSync, openSync, readFileSync, readSync, type Stats, writeSync } from 'node:fs';
import { stat } from 'node:fs/promises';

import { badInput, report } from '../protocol/errors';
import type { Json } from './checkpoint';
import { FINISH_IT } from './containers/advice';
import { describeImpostor } from './containers/impostors';
import { decodeText } from './encodings';
import { isTooDeep, LIMITS, TOO_DEEP } from './limits';

/** One read or write may move less than 2 GiB. */
const LARGEST_TRANSFER = 2 ** 30;

const CAUSES: Record<string, string> = {
  ENOENT: 'it does not exist. Check the path',
  ENOTDIR: 'part of the path is a file, not a folder. Check the path',
  EISDIR: 'it is a folder, not a file. Check the path',
  EACCES: 'permission is denied. Change the permissions, or use another place',
  EPERM: 'permission is denied. Change the permissions, or use another place',
  EBUSY: 'another program has it open. Close that program, and try again',
  EROFS: 'the disk is read-only. Use another place',
  ENOSPC: 'the disk is full. Free some space, or write to another disk',
  EDQUOT: 'your disk quota is used up. Free some space, or write to another disk',
  EFBIG: 'the file is larger than this disk or your limits allow. Write to another disk',
};

export const errorCode = (error: unknown): string | undefined =>
  error instanceof Error && 'syscall' in error ? (error as NodeJS.ErrnoException).code : undefined;

/** Rewords a refusal by the operating system. Other errors pass unchanged. */
function explain(error: unknown, verb: 'read' | 'write', file: string): unknown {
  const code = errorCode(error);
  return code ? badInput(`Cannot ${verb} ${file}: ${CAUSES[code] ?? report(error).message}.`) : error;
}

export async function explained<Result>(
  verb: 'read' | 'write',
  file: string,
  work: () => Result | Promise<Result>,
): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    throw explain(error, verb, file);
  }
}

export async function statIfPresent(file: string): Promise<Stats | undefined> {
  const absent = (error: unknown): undefined => {
    if (errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR') return undefined;
    throw error;
  };
  return explained('read', file, () => stat(file).catch(absent));
}

/**
 * No handle outlives a read, so a file on show is never locked. The calls are synchronous: the
 * engine has its process to itself, and a hand-over to Node's threads takes longer than most reads.
 */
export function reading<Result>(file: string, work: (descriptor: number) => Result): Promise<Result> {
  return explained('read', file, () => {
    const descriptor = openSync(file, 'r');
    try {
      return work(descriptor);
    } finally {
      closeSync(descriptor);
    }
  });
}

/** Fills the buffer, or gives as much of it as the file had left. */
export function readAt(descriptor: number, position: number, buffer: Buffer): Buffer {
  for (let filled = 0; filled < buffer.length;) {
    const count = readSync(
      descriptor,
      buffer,
      filled,
      Math.min(buffer.length - filled, LARGEST_TRANSFER),
      position + filled,
    );
    if (count === 0) return buffer.subarray(0, filled);
    filled += count;
  }
  return buffer;
}

/** `shownAs` is the place that the user knows. */
export function writeAt(descriptor: number, position: number, bytes: Uint8Array, shownAs: string): void {
  try {
    for (let done = 0; done < bytes.length;) {
      done += writeSync(
        descriptor,
        bytes,
        done,
        Math.min(bytes.length - done, LARGEST_TRANSFER),
        position + done,
      );
    }
  } catch (error) {
    throw explain(error, 'write', shownAs);
  }
}

/** Of a larger file, only the lines that end within the limit. */
export function readText(file: string): Promise<string> {
  return reading(file, (descriptor) => {
    const stats = fstatSync(descriptor);
    const isLarge = stats.size > LIMITS.documentBytes;
    const text = decodeText(
      isLarge ? readAt(descriptor, 0, Buffer.alloc(LIMITS.documentBytes)) : readFileSync(descriptor),
      file,
    );
    return isLarge ? text.slice(0, text.lastIndexOf('\n') + 1 || undefined) : text;
  });
}

export const isJsonObject = (value: unknown): value is Json =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export function parseJson(bytes: Uint8Array, file: string): Json {
  const value = parseJsonValue(bytes, file);
  if (isJsonObject(value)) return value;
  throw notJson(bytes, file, 'it does not hold an object');
}

export function parseJsonValue(bytes: Uint8Array, file: string): unknown {
  const text = decodeText(bytes, file);
  try {
    return parsePythonJson(text);
  } catch (error) {
    const isCut = /^\s*\{/.test(text) && !text.trimEnd().endsWith('}');
    throw notJson(bytes, file, report(error).message, isCut);
  }
}

function notJson(bytes: Uint8Array, file: string, cause: string, isCut = false): Error {
  const wayOut = isCut ? FINISH_IT : 'Mend it in an editor.';
  return badInput(`${file} ${describeImpostor(bytes) ?? `is not valid JSON (${cause}). ${wayOut}`}`);
}

/** Python writes bare NaN and Infinity. They become the tagged objects that transformers also reads. */
export function parsePythonJson(text: string): unknown {
  if (isTooDeep(text)) throw new Error(TOO_DEEP);
  return JSON.parse(replaceNonFinite(text, (word) => `{"__float__":"${word}"}`));
}

/** Replaces each bare NaN and Infinity, and none within a string. */
export function replaceNonFinite(json: string, replace: (word: string) => string): string {
  if (!/[:,[]\s*(-?Infinity|NaN)/.test(json)) return json;
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|(-?Infinity|NaN)/g, (match, word?: string) =>
    word ? replace(word) : match,
  );
}
