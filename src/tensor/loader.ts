/** Finds this platform's addon: in `dist`, where a build or a .vsix has it, or else in an npm package of its own. */

import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';

import { badInput, report } from '../protocol/errors';
import { PACKAGE_ROOT } from './package-root';

const PLATFORM = `${process.platform}-${process.arch}`;
const PACKAGE = `quantlens-${PLATFORM}`;
const WAY_OUT = `Install a build of Quantlens made for ${PLATFORM}.`;

const load = createRequire(path.join(PACKAGE_ROOT, 'package.json'));

export function loadAddon(): unknown {
  const built = path.join(PACKAGE_ROOT, 'dist', `quantlens.${PLATFORM}.node`);
  const file = existsSync(built) ? built : findPackaged(built);
  try {
    return load(file);
  } catch (error) {
    const [cause] = report(error).message.split('\n');
    throw badInput(`${file} cannot be loaded (${cause}). ${WAY_OUT}`);
  }
}

function findPackaged(built: string): string {
  let file: string;
  try {
    file = load.resolve(PACKAGE);
  } catch {
    throw badInput(
      `The addon is neither at ${built} nor in the npm package ${PACKAGE}, which npm leaves out with --omit=optional. ${WAY_OUT}`,
    );
  }
  const ours = versionIn(PACKAGE_ROOT);
  const theirs = versionIn(path.dirname(file));
  if (theirs !== ours)
    throw badInput(`${file} is of Quantlens ${theirs}, and this is ${ours}. Install ${PACKAGE} ${ours}.`);
  return file;
}

const versionIn = (folder: string): string =>
  (load(path.join(folder, 'package.json')) as { version: string }).version;
