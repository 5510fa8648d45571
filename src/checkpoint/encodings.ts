/** Text, as editors save it. What cannot be told apart is refused rather than guessed. */

import { isUtf8 } from 'node:buffer';

import { badInput } from '../protocol/errors';
import { LIMITS } from './limits';

/** These match bytes that were read as Latin-1. Western words have few such bytes in a row. */
const UTF8_CHARACTER = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}/g;
const OTHER_SCRIPT = /[\x80-\xff]{4,}/g;
const BEYOND_ASCII = /[\x80-\xff]/g;

/** What a byte-order mark says; without one UTF-8, or if it is not that, Windows-1252. */
export function decodeText(bytes: Uint8Array, file: string): string {
  const mark = ((bytes[0] ?? 0) << 8) | (bytes[1] ?? 0);
  const wide =
    mark === 0xfffe || mark === 0xfeff
      ? new TextDecoder(mark === 0xfffe ? 'utf-16le' : 'utf-16be').decode(bytes)
      : undefined;
  if (wide?.includes('\0') ?? bytes.includes(0))
    throw badInput(
      `${file} holds NUL bytes, so it is binary, or UTF-16 with no byte-order mark. Save it as UTF-8 text.`,
    );
  if (wide !== undefined) return wide;
  // Decoding as a stream forgives a last character that is cut off.
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes, {
      stream: bytes.length >= LIMITS.documentBytes,
    });
  } catch {
    refuseUnlessWestern(Buffer.from(bytes).toString('latin1'), file);
    return new TextDecoder('windows-1252').decode(bytes, { stream: true });
  }
}

function refuseUnlessWestern(raw: string, file: string): void {
  const bytesIn = (pattern: RegExp): number => raw.length - raw.replace(pattern, '').length;
  const isMostly = (pattern: RegExp): boolean => 2 * bytesIn(pattern) > bytesIn(BEYOND_ASCII);
  if (!isMostly(UTF8_CHARACTER) && !isMostly(OTHER_SCRIPT)) return;
  const rest = raw.replace(UTF8_CHARACTER, '');
  const line = rest.slice(0, rest.search(BEYOND_ASCII)).split('\n').length;
  throw badInput(
    `${file}, line ${line}: it is neither UTF-8 nor Windows-1252, so it is damaged there or in another code page. Save it as UTF-8.`,
  );
}

/** U+FFFD, as Latin-1. One that the file itself has is no stray. */
const REPLACEMENT = '\xef\xbf\xbd';

/**
 * For a corpus, in which a few bytes matter less than in a config. If it is UTF-8 but for a few, those are
 * dropped and counted. `isCut` says that it may end inside a character.
 */
export function decodeProse(
  bytes: Buffer,
  file: string,
  isCut: boolean,
): { text: string; strayBytes: number } {
  const isWide = ['fffe', 'feff'].includes(bytes.toString('hex', 0, 2));
  const cutOff =
    isCut && !isWide ? /[\xc2-\xf4][\x80-\xbf]*$/.exec(bytes.subarray(-4).toString('latin1')) : null;
  const whole = bytes.subarray(0, bytes.length - (cutOff?.[0].length ?? 0));
  if (isWide) return { text: decodeText(whole, file), strayBytes: 0 };
  // A TextDecoder would take several times the memory.
  if (isUtf8(whole) && !whole.includes(0))
    return { text: whole.toString().replace(/^\ufeff/, ''), strayBytes: 0 };

  const valid = whole
    .toString('latin1')
    .split(REPLACEMENT)
    .map((piece) => Buffer.from(piece, 'latin1').toString().replaceAll('\ufffd', ''))
    .join('\ufffd');
  const text = valid.replaceAll('\0', '');
  const nuls = valid.length - text.length;
  const invalid = whole.length - Buffer.byteLength(valid);
  // In Chinese, Japanese and Korean code pages, up to half the bytes pass for UTF-8 by chance.
  const evidence = Buffer.byteLength(text.replace(/[^\x80-\uffff]+/g, ''));
  const areFew = invalid <= Math.max(evidence / 10, Math.min(4, evidence / 2)) && nuls <= whole.length / 100;
  return areFew
    ? { text: text.replace(/^\ufeff/, ''), strayBytes: invalid + nuls }
    : { text: decodeText(whole, file), strayBytes: 0 };
}
