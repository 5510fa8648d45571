/**
 * `npm run test:platforms -- [PLATFORM...] [--only CHECK]...`: runs the packages in `release` for each platform.
 * On Linux x64 the others are emulated. Elsewhere only `installed` runs, for the machine's own platform.
 */

import assert from 'node:assert/strict';
import { cpSync, existsSync, mkdtempSync, readdirSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import { parseArgs } from 'node:util';

import { readManifest } from '../../../scripts/build.mjs';
import { BUILT_ON_LINUX } from '../../../scripts/platforms.mjs';
import { findProgram, HOST, root, run, StepError } from '../../../scripts/shell.mjs';
import { requirePackages } from '../../../scripts/system.mjs';
import { crossCargo } from '../../../scripts/toolchains.mjs';
import { machineFor, thisMachine } from './machines.mjs';
import { installFromRegistry, PLAIN_ENV, RELEASE } from './registry.mjs';

const { version } = readManifest();
const REFERENCE = path.join(RELEASE, 'roundings.json');
const scratch = realpathSync.native(mkdtempSync(path.join(os.tmpdir(), 'quantlens platforms ')));

function released(name) {
  const file = path.join(RELEASE, name);
  if (!existsSync(file)) throw new StepError(`${file} is missing. "npm run package:all" makes it.`);
  return file;
}

/** Runs one of the scripts beside this one on an installed Quantlens. */
function runOn(machine, script, installed) {
  const env = {
    QUANTLENS_INSTALLED: machine.pathOf(installed),
    QUANTLENS_REFERENCE: machine.pathOf(REFERENCE),
  };
  const file = machine.pathOf(path.join(import.meta.dirname, script));
  assert.ok(machine.node(['--test-reporter=spec', file], { cwd: scratch, env }), `${script} failed`);
}

async function install(platform) {
  const folder = path.join(scratch, `npm ${platform}`);
  released(`quantlens-${platform}-${version}.tgz`);
  if (!existsSync(folder)) await installFromRegistry(platform, folder);
  const packages = readdirSync(path.join(folder, 'node_modules')).filter((name) => !name.startsWith('.'));
  assert.deepEqual(packages.sort(), ['quantlens', `quantlens-${platform}`]);
  return path.join(folder, 'node_modules/quantlens');
}

function unpackExtension(platform) {
  requirePackages({ unzip: () => findProgram('unzip') });
  const folder = path.join(scratch, `vsix ${platform}`);
  run('unzip', ['-q', '-o', released(`quantlens-${version}-${platform}.vsix`), '-d', folder]);
  return path.join(folder, 'extension');
}

const CHECKS = {
  /** npm picks the platform's addon, and the command line does its main job. */
  installed: async (platform) => runOn(machineFor(platform), 'installed.mjs', await install(platform)),

  /** Every kernel against plain loops, with the addon that is in the .vsix. */
  kernels(platform) {
    const folder = unpackExtension(platform);
    for (const entry of ['src', 'test', 'tsconfig.json', 'vitest.config.mjs'])
      cpSync(path.join(root, entry), path.join(folder, entry), { recursive: true });
    symlinkSync(path.join(root, 'node_modules'), path.join(folder, 'node_modules'));
    // Emulation is slow, so modules are loaded once, and each test has time.
    const flags = [
      '--project=unit',
      '--maxWorkers=1',
      '--no-isolate',
      '--testTimeout=900000',
      '--reporter=dot',
    ];
    const options = { cwd: folder, env: { QUANTLENS_SKIP_GPU: '1' } };
    assert.ok(
      machineFor(platform).vitest(['run', ...flags, 'test/tensor', 'test/methods/lattice'], options),
      'vitest failed',
    );
  },

  rust: (platform) => crossCargo(platform, 'test', machineFor(platform).cargo),

  /** From a git URL, npm builds the last commit for this machine. */
  git() {
    const prefix = path.join(scratch, 'from git');
    const env = { CARGO_TARGET_DIR: path.join(root, 'native/target'), ...PLAIN_ENV };
    run('npm', ['install', `--prefix=${prefix}`, `git+${pathToFileURL(root)}`], { cwd: scratch, env });
    runOn(thisMachine, 'installed.mjs', path.join(prefix, 'node_modules/quantlens'));
  },
};

const isLinux = HOST === 'linux-x64';
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    only: { type: 'string', multiple: true, default: isLinux ? Object.keys(CHECKS) : ['installed'] },
  },
});
const platforms = positionals.length > 0 ? positionals : isLinux ? BUILT_ON_LINUX : [HOST];

const verdicts = [];
async function attempt(title, work) {
  console.log(`\n== ${title}`);
  try {
    await work();
    verdicts.push(`passed  ${title}`);
  } catch (error) {
    console.error(error instanceof StepError ? error.message : error);
    verdicts.push(`FAILED  ${title}`);
    process.exitCode = 1;
  }
}

if (isLinux && values.only.some((name) => name === 'installed' || name === 'git'))
  await attempt('the bytes of Linux x64', async () =>
    runOn(thisMachine, 'reference.mjs', await install(HOST)),
  );
for (const platform of platforms)
  for (const name of values.only.filter((own) => own !== 'git' || platform === HOST))
    await attempt(`${platform}: ${name}`, () => {
      if (!Object.hasOwn(CHECKS, name))
        throw new StepError(`The checks are ${Object.keys(CHECKS).join(', ')}.`);
      return CHECKS[name](platform);
    });
rmSync(scratch, { recursive: true, force: true });
console.log(['', ...verdicts].join('\n'));
