/** Where a card goes. It ends in a hash of itself, so that one that nobody has edited can be told from the user's own. */

import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import path from 'node:path';

import { decodeText } from '../../checkpoint/encodings';
import { explained, statIfPresent } from '../../checkpoint/files';
import { writeWholeFile } from '../../checkpoint/output/file';
import type { Model } from '../../loading/model';
import type { Problem } from '../../protocol/inspection';

const README = 'README.md';

/** A comment in Markdown and in SVG. */
const sealed = (text: string): string =>
  `${text}\n<!-- Written by Quantlens: ${createHash('sha256').update(text).digest('hex').slice(0, 16)} -->\n`;

const isSealed = (text: string): boolean => sealed(text.replace(/\n<!--[^\n]*-->\n$/, '')) === text;

export const writeSealed = (out: string, text: string): Promise<void> =>
  writeWholeFile({ out, force: true }, sealed(text));

/** `expendable` is a text that may be written over. */
async function isFree(file: string, expendable?: string): Promise<boolean> {
  const existing = await statIfPresent(file);
  if (!existing?.isFile()) return !existing;
  const bytes = await explained('read', file, () => readFile(file));
  return isSealed(String(bytes)) || (expendable !== undefined && decodeText(bytes, file) === expendable);
}

async function firstFree(stem: string, extension: string): Promise<string> {
  for (let copy = 1; ; copy++) {
    const file = `${stem}${copy > 1 ? `-${copy}` : ''}${extension}`;
    if (await isFree(file)) return file;
  }
}

export interface Placement {
  file: string;
  chart: string;
  /** A folder gets a copy of its source's card as it is written. */
  replacesSourceCard: boolean;
  remarks: Problem[];
}

/** A folder's card is its README.md. A GGUF shares its folder with other things, so its card takes its name. */
export async function placeCard({ folder, name, path: own }: Model, sourceCard?: string): Promise<Placement> {
  const stem = folder ? path.join(folder, 'quantlens-card') : path.join(path.dirname(own), name);
  const wanted = folder ? path.join(folder, README) : `${stem}.md`;
  const file = (await isFree(wanted, folder && sourceCard)) ? wanted : await firstFree(stem, '.md');
  const message = `${wanted} is not as Quantlens wrote it, so it is kept, and the card is ${path.basename(file)}.`;
  return {
    file,
    chart: await firstFree(stem, '.svg'),
    replacesSourceCard: path.basename(file) === README,
    remarks: file === wanted ? [] : [{ severity: 'warning', message }],
  };
}
