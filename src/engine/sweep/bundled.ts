/** The sweeps that come with Quantlens, one for each paper. */

import { readdir } from 'node:fs/promises';
import path from 'node:path';

import { statIfPresent } from '../../checkpoint/files';
import { badInput } from '../../protocol/errors';
import { didYouMean } from '../../protocol/wording';
import { PACKAGE_ROOT } from '../../tensor/package-root';

const FOLDER = path.join(PACKAGE_ROOT, 'media', 'sweeps');
const SUFFIX = '.quantlens-sweep.json';

/** A file of that name comes first. */
export async function locateSweep(fileOrName: string): Promise<string> {
  const isName = /^[\w-]+$/.test(fileOrName) && !(await statIfPresent(fileOrName))?.isFile();
  if (!isName) return fileOrName;
  const names = (await readdir(FOLDER)).map((file) => path.basename(file, SUFFIX));
  if (names.includes(fileOrName)) return path.join(FOLDER, fileOrName + SUFFIX);
  throw badInput(
    `${fileOrName} is no file, and no bundled sweep.${didYouMean(fileOrName, names)} Those are: ${names.join(', ')}.`,
  );
}
