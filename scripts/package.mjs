/**
 * `npm run package [PLATFORM...]`: leaves in `release` a .vsix and an npm package of the addon for each platform,
 * and the npm package of the command line, which depends on whichever of those suits the machine.
 */

import { copyFileSync, cpSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import path from 'node:path';

import { addonName, build, buildScripts, packageExtension, readManifest } from './build.mjs';
import { obstaclesToLoading } from './imports.mjs';
import { BUILT_ON_LINUX, RUST_TARGETS } from './platforms.mjs';
import { HOST, main, outputOf, root, run, StepError } from './shell.mjs';
import { crossBuild, cTool } from './toolchains.mjs';

const RELEASE = path.join(root, 'release');
const STAGE = path.join(root, '.cache', 'stage');

const { name, version, files, description, license, keywords, bin, engines } = readManifest();

/** @param {string} platform */
async function buildAddonFor(platform) {
  const portable = BUILT_ON_LINUX.find((own) => own === platform);
  if (portable && process.platform === 'linux') {
    const library = crossBuild(portable);
    const dump = outputOf(cTool(portable, 'objdump'), ['-p', library]);
    const obstacles = obstaclesToLoading(platform, dump ?? '');
    if (obstacles.length > 0)
      throw new StepError(`${library} would not load everywhere: ${obstacles.join('; ')}.`);
    return library;
  }
  if (platform !== HOST)
    throw new StepError(
      `${platform} cannot be built on ${HOST}. Linux x64 builds ${BUILT_ON_LINUX.join(', ')}; a Mac or Windows builds for itself.`,
    );
  await build();
  return path.join(root, 'dist', addonName(HOST));
}

/**
 * Empties the stage, and gives it a package.json and these files of the checkout, without any addon.
 * @param {object} manifest
 * @param {string[]} contents
 */
function stage(manifest, contents) {
  rmSync(STAGE, { recursive: true, force: true });
  mkdirSync(STAGE, { recursive: true });
  writeFileSync(path.join(STAGE, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  for (const entry of contents)
    cpSync(path.join(root, entry), path.join(STAGE, entry), {
      recursive: true,
      filter: (file) => !/\.(node|partial)$/.test(file),
    });
}

/** @param {string} packageName */
function packStage(packageName) {
  run('npm', ['pack', '--silent', `--pack-destination=${RELEASE}`], {
    cwd: STAGE,
    stdio: ['ignore', 'ignore', 2],
  });
  return path.join(RELEASE, `${packageName}-${version}.tgz`);
}

/** @type {(platform: string, library: string) => string} */
function packExtension(platform, library) {
  stage(readManifest(), files);
  copyFileSync(library, path.join(STAGE, 'dist', addonName(platform)));
  return packageExtension({ folder: STAGE, platform, into: RELEASE });
}

/** @type {(platform: string, library: string) => string} */
function packAddon(platform, library) {
  const [os, cpu] = platform.split('-');
  const manifest = {
    name: `${name}-${platform}`,
    version,
    description: `The kernels of Quantlens for ${platform}`,
    license,
    main: addonName(platform),
    os: [os],
    cpu: [cpu],
    ...(os === 'linux' && { libc: ['glibc'] }),
  };
  stage(manifest, ['LICENSE']);
  copyFileSync(library, path.join(STAGE, manifest.main));
  return packStage(manifest.name);
}

/** The checkout's own package.json lists no addons, since it builds the one that it needs. */
function packCommandLine() {
  const optionalDependencies = Object.fromEntries(
    Object.keys(RUST_TARGETS).map((platform) => [`${name}-${platform}`, version]),
  );
  const { node } = /** @type {{ node: string }} */ (engines);
  stage(
    { name, version, description, license, keywords, bin, engines: { node }, optionalDependencies },
    files,
  );
  return packStage(name);
}

await main(import.meta, async () => {
  const asked = process.argv.slice(2);
  mkdirSync(RELEASE, { recursive: true });
  await buildScripts();
  const made = [];
  for (const platform of asked.length > 0 ? asked : [HOST]) {
    const library = await buildAddonFor(platform);
    made.push(packExtension(platform, library), packAddon(platform, library));
  }
  made.push(packCommandLine());
  for (const file of made) console.log(path.relative(root, file));
});
