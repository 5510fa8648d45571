/** Installs what is missing, then builds the addon and the bundles into `dist`. */

import {
  copyFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';

import { findProgram, HOST, main, root, run, StepError } from './shell.mjs';

const dist = path.join(root, 'dist');

function installPackages() {
  const [lock, installed] = ['package-lock.json', 'node_modules/.package-lock.json'].map((file) =>
    statSync(path.join(root, file), { throwIfNoEntry: false }),
  );
  const isCurrent = installed && installed.mtimeMs >= (lock?.mtimeMs ?? 0) - 60_000;
  if (isCurrent && existsSync(path.join(root, 'node_modules/esbuild'))) return;
  // The flags undo what an outer `npm install --global` or `npm pack --dry-run` passes down.
  run('npm', [
    lock ? 'ci' : 'install',
    '--ignore-scripts',
    '--include=dev',
    '--global=false',
    '--dry-run=false',
    `--prefix=${root}`,
  ]);
}

/** @param {string} platform */
export const addonName = (platform) => `quantlens.${platform}.node`;

/**
 * What cargo calls the addon.
 * @param {string} platform
 */
export function libraryName(platform) {
  if (platform.startsWith('win32')) return 'quantlens.dll';
  return platform.startsWith('darwin') ? 'libquantlens.dylib' : 'libquantlens.so';
}

export const NO_RUST = 'Building Quantlens needs Rust, and cargo is not on the PATH. See https://rustup.rs.';

function buildAddon() {
  if (!findProgram('cargo')) throw new StepError(NO_RUST);
  run('cargo', ['build', '--release', '--locked'], { cwd: path.join(root, 'native') });
  const target = path.resolve(root, 'native', process.env.CARGO_TARGET_DIR ?? 'target');
  const built = path.join(target, 'release', libraryName(HOST));
  // Renamed into place, because overwriting a library crashes the processes that have it loaded.
  copyFileSync(built, path.join(dist, 'addon.partial'));
  renameSync(path.join(dist, 'addon.partial'), path.join(dist, addonName(HOST)));
}

/** Large libraries that few jobs need. Each is a bundle of its own, so that the other jobs do not parse it. */
const ON_DEMAND = ['undici', 'hyparquet', 'hyparquet-compressors'];

/** @type {import('esbuild').Plugin} */
const loadOnDemand = {
  name: 'load-on-demand',
  setup: (build) =>
    build.onResolve({ filter: new RegExp(`^(${ON_DEMAND.join('|')})$`) }, ({ path: name }) => ({
      path: `./${name}.js`,
      external: true,
    })),
};

async function bundle() {
  const esbuild = await import('esbuild');
  /** @type {import('esbuild').BuildOptions} */
  const common = { absWorkingDir: root, outdir: dist, bundle: true, logLevel: 'warning' };
  /** @type {import('esbuild').BuildOptions} */
  const node = {
    ...common,
    platform: 'node',
    target: 'node20',
    mainFields: ['module', 'main'],
    // linkedom would use a canvas if there were one.
    external: ['vscode', 'canvas'],
    // Every job starts by parsing its bundle. Names stay, for stack traces.
    minifyWhitespace: true,
    minifySyntax: true,
  };
  await Promise.all([
    esbuild.build({
      ...node,
      entryPoints: { cli: 'src/cli/main.ts' },
      banner: { js: '#!/usr/bin/env node' },
    }),
    esbuild.build({
      ...node,
      entryPoints: { engine: 'src/engine/main.ts', extension: 'src/extension/main.ts' },
      plugins: [loadOnDemand],
      // `import()` would find no names in a CommonJS bundle.
      supported: { 'dynamic-import': false },
    }),
    esbuild.build({ ...node, entryPoints: Object.fromEntries(ON_DEMAND.map((name) => [name, name])) }),
    esbuild.build({
      ...common,
      entryPoints: [
        { in: 'webview/main.ts', out: 'webview' },
        { in: '@vscode/codicons/dist/codicon.css', out: 'codicon' },
      ],
      target: 'chrome128',
      minify: true,
      loader: { '.ttf': 'file' },
    }),
  ]);
}

/** The editor completes recipes from this. It is made of the schema that the engine checks them with. */
async function writeRecipeSchema() {
  const esbuild = await import('esbuild');
  const outfile = path.join(root, '.cache/schema/recipe.cjs');
  await esbuild.build({
    absWorkingDir: root,
    entryPoints: ['src/methods/recipes/schema.ts'],
    outfile,
    bundle: true,
    platform: 'node',
    target: 'node20',
  });
  writeFileSync(
    path.join(dist, 'recipe.schema.json'),
    JSON.stringify(createRequire(import.meta.url)(outfile).recipeJsonSchema()),
  );
}

/** What PNG files are drawn with. */
function copyRasterizer() {
  for (const [from, to] of Object.entries({
    '@resvg/resvg-wasm/index_bg.wasm': 'resvg.wasm',
    'dejavu-fonts-ttf/ttf/DejaVuSansCondensed.ttf': 'plot-font.ttf',
    'dejavu-fonts-ttf/LICENSE': 'plot-font-licence.txt',
  }))
    copyFileSync(path.join(root, 'node_modules', from), path.join(dist, to));
}

/** Everything in `dist` but the addon, which is the same on every platform. */
export async function buildScripts() {
  mkdirSync(dist, { recursive: true });
  installPackages();
  copyRasterizer();
  await Promise.all([bundle(), writeRecipeSchema()]);
}

export async function build() {
  await buildScripts();
  buildAddon();
}

export const readManifest = () =>
  /** @type {{ name: string, version: string, files: string[] } & Record<string, unknown>} */ (
    JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'))
  );

/**
 * Packs a folder that is built, and gives the path of the .vsix.
 * @param {{ folder: string, platform: string, into: string }} [what]
 */
export function packageExtension({ folder, platform, into } = { folder: root, platform: HOST, into: root }) {
  const { name, version } = readManifest();
  const vsix = path.join(into, `${name}-${version}-${platform}.vsix`);
  const vsce = path.join(root, 'node_modules/@vscode/vsce/vsce');
  const flags = ['--no-dependencies', '--allow-missing-repository', '--no-rewrite-relative-links'];
  run(process.execPath, [vsce, 'package', ...flags, '--target', platform, '--out', vsix], {
    cwd: folder,
    stdio: ['ignore', 'ignore', 2],
  });
  return vsix;
}

await main(import.meta, build);
