/** Text, as editors save it. What cannot be told apart is refused rather than guessed. */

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
