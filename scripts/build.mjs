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

import { findProgram, main, root, run, StepError } from './shell.mjs';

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

function buildAddon() {
  if (!findProgram('cargo'))
    throw new StepError(
      'Building Quantlens needs Rust, and cargo is not on the PATH. See https://rustup.rs.',
    );
  run('cargo', ['build', '--release', '--locked'], { cwd: path.join(root, 'native') });
  const library =
    process.platform === 'win32'
      ? 'quantlens.dll'
      : `libquantlens.${process.platform === 'darwin' ? 'dylib' : 'so'}`;
  const built = path.resolve(root, 'native', process.env.CARGO_TARGET_DIR ?? 'target', 'release', library);
  // Renamed into place, because overwriting a library crashes the processes that have it loaded.
  copyFileSync(built, path.join(dist, 'addon.partial'));
  renameSync(
    path.join(dist, 'addon.partial'),
    path.join(dist, `quantlens.${process.platform}-${process.arch}.node`),
  );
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

export async function build() {
  mkdirSync(dist, { recursive: true });
  installPackages();
  buildAddon();
  copyRasterizer();
  await Promise.all([bundle(), writeRecipeSchema()]);
}

/** Packs what is built, and gives the path of the .vsix. */
export function packageExtension() {
  const { name, version } = /** @type {{ name: string, version: string }} */ (
    JSON.parse(readFileSync(path.join(root, 'package.json'), 'utf8'))
  );
  const target = `${process.platform}-${process.arch}`;
  const vsix = path.join(root, `${name}-${version}-${target}.vsix`);
  const flags = ['--no-dependencies', '--allow-missing-repository', '--no-rewrite-relative-links'];
  run(
    process.execPath,
    ['node_modules/@vscode/vsce/vsce', 'package', ...flags, '--target', target, '--out', vsix],
    { stdio: ['ignore', 'ignore', 2] },
  );
  return vsix;
}

await main(import.meta, build);
