/** What the tests and the cross builds need beyond Node and Rust. Each function installs it, or says what is missing. */

import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import path from 'node:path';

import { GLIBC } from './platforms.mjs';
import { findProgram, root, run, StepError, succeeds } from './shell.mjs';

/** Where the cross builds and their tests keep what they install. */
export const TOOLCHAINS = path.join(root, '.cache', 'toolchains');

/** VS Code 1.100 as an npm package, which runs in a browser and so needs no display. */
const CODE_SERVER = 'code-server@4.100.3';
export const EDITOR_FOLDER = path.join(root, '.cache', CODE_SERVER);

export const findBrowser = () =>
  process.env.QUANTLENS_BROWSER ?? findProgram('chromium', 'chromium-browser', 'google-chrome');

/** @param {string} folder */
const hasFiles = (folder) => existsSync(folder) && readdirSync(folder).length > 0;

let listsAreFresh = false;

/**
 * @param {Record<string, () => unknown>} packages Debian's names, and how to tell that each is there.
 * @returns {string | undefined} What could not be installed.
 */
function needPackages(packages) {
  const missing = () => Object.keys(packages).filter((name) => !packages[name]?.());
  if (missing().length > 0 && findProgram('apt-get')) {
    /** @param {string[]} args */
    const apt = (...args) => {
      const command = ['DEBIAN_FRONTEND=noninteractive', 'apt-get', '-qq', ...args];
      return process.getuid?.() === 0
        ? succeeds('env', command)
        : succeeds('sudo', ['--non-interactive', 'env', ...command]);
    };
    listsAreFresh ||= apt('update');
    apt('install', '--yes', '--no-install-recommends', ...missing());
  }
  return missing().length > 0
    ? `these system packages could not be installed: ${missing().join(', ')}`
    : undefined;
}

/**
 * For work that cannot be skipped.
 * @param {Record<string, () => unknown>} packages
 */
export function requirePackages(packages) {
  const obstacle = needPackages(packages);
  if (obstacle) throw new StepError(`By their names in Debian, ${obstacle}. Install them, and try again.`);
}

/**
 * Installs packages from conda-forge into a folder of the cache, and gives that folder.
 * @param {string} name
 * @param {string[]} packages
 * @param {string} [subdir] conda's name for the platform that they run on.
 */
export function condaEnvironment(name, packages, subdir = 'linux-64') {
  const folder = path.join(TOOLCHAINS, name);
  const marker = path.join(folder, 'installed');
  if (existsSync(marker) && readFileSync(marker, 'utf8') === packages.join(' ')) return folder;
  const conda = findProgram('micromamba', 'mamba', 'conda');
  if (!conda)
    throw new StepError(
      `This needs ${packages.join(' and ')} from conda-forge. Put micromamba, mamba or conda on the PATH, and try again.`,
    );
  rmSync(folder, { recursive: true, force: true });
  const channel = ['--override-channels', '--channel', 'conda-forge'];
  run(conda, ['create', '--quiet', '--yes', '--prefix', folder, ...channel, ...packages], {
    env: { ...process.env, CONDA_SUBDIR: subdir, CONDA_OVERRIDE_GLIBC: GLIBC },
  });
  writeFileSync(marker, packages.join(' '));
  return folder;
}

/** A software adapter, where Linux has no Vulkan driver at all. */
export function needGpu() {
  const hasAdapter = () =>
    succeeds(
      process.execPath,
      ['dist/cli.js', 'compare', 'media/sample', '--format', 'int8', '--device', 'gpu'],
      { stdio: 'ignore' },
    );
  return needPackages({ 'mesa-vulkan-drivers': hasAdapter, libvulkan1: hasAdapter });
}

/** @param {'clippy' | 'rustfmt'} component */
export function needRustComponent(component) {
  const isThere = () =>
    succeeds('cargo', [component === 'rustfmt' ? 'fmt' : component, '--version'], { stdio: 'ignore' });
  return isThere() || succeeds('rustup', ['component', 'add', component])
    ? undefined
    : `Rust's ${component} could not be installed`;
}

export function needEditor() {
  if (process.platform !== 'linux')
    return 'this editor runs on Linux; "npm run test:desktop" uses desktop VS Code';
  if (!process.version.startsWith('v20.'))
    return `${CODE_SERVER} needs Node 20; "npm run test:desktop" uses desktop VS Code`;
  const missing = needPackages({
    chromium: findBrowser,
    ripgrep: () => findProgram('rg'),
    'fonts-dejavu-core': () => hasFiles('/usr/share/fonts'),
    'g++': () => findProgram('g++'),
    make: () => findProgram('make'),
    // For node-gyp, which compiles three modules of the editor.
    python3: () => findProgram('python3'),
  });
  return missing ?? (installEditor() ? undefined : `${CODE_SERVER} could not be installed from npm`);
}

/** Its own install scripts download binaries, so they are skipped and the few native modules compiled. */
function installEditor() {
  const marker = path.join(EDITOR_FOLDER, 'installed');
  if (existsSync(marker)) return true;
  rmSync(EDITOR_FOLDER, { recursive: true, force: true });
  mkdirSync(EDITOR_FOLDER, { recursive: true });
  writeFileSync(path.join(EDITOR_FOLDER, 'package.json'), '{"private":true}');

  const nodeHome = path.resolve(process.execPath, '../..');
  const headers = existsSync(path.join(nodeHome, 'include/node/node.h'))
    ? { npm_config_nodedir: nodeHome }
    : {};
  const env = { ...process.env, ...headers, npm_config_build_from_source: 'true', JOBS: 'max' };
  const vscode = path.join(EDITOR_FOLDER, 'node_modules/code-server/lib/vscode');
  /** @type {(cwd: string, ...args: string[]) => boolean} */
  const npm = (cwd, ...args) =>
    succeeds('npm', [...args, '--loglevel=error', `--prefix=${cwd}`], { cwd, env });
  const installed =
    npm(EDITOR_FOLDER, 'install', '--ignore-scripts', CODE_SERVER) &&
    npm(EDITOR_FOLDER, 'rebuild', 'argon2') &&
    npm(vscode, 'install', '--ignore-scripts', '--omit=dev') &&
    npm(vscode, 'rebuild', '@vscode/spdlog', 'native-watchdog') &&
    npm(path.join(vscode, 'extensions'), 'install', '--ignore-scripts', '--omit=dev');
  if (!installed) return false;

  const ripgrep = path.join(vscode, 'node_modules/@vscode/ripgrep/bin');
  mkdirSync(ripgrep, { recursive: true });
  symlinkSync(findProgram('rg') ?? 'rg', path.join(ripgrep, 'rg'));
  symlinkSync('node_modules', path.join(vscode, 'node_modules.asar'));
  writeFileSync(marker, '');
  return true;
}

/** llama.cpp, ready built. It is kept out of package.json, where it would bring its GPU builds along. */
const LLAMA_VERSION = '3.21.1';
export const LLAMA_FOLDER = path.join(root, '.cache', `node-llama-cpp@${LLAMA_VERSION}`);

export function needLlama() {
  const marker = path.join(LLAMA_FOLDER, 'installed');
  if (existsSync(marker)) return undefined;
  mkdirSync(LLAMA_FOLDER, { recursive: true });
  writeFileSync(path.join(LLAMA_FOLDER, 'package.json'), '{"private":true}');
  const system = `${process.platform}-${process.arch}`
    .replace('win32', 'win')
    .replace('darwin-arm64', 'mac-arm64-metal')
    .replace('darwin', 'mac');
  const packages = ['node-llama-cpp', `@node-llama-cpp/${system}`].map((name) => `${name}@${LLAMA_VERSION}`);
  const flags = ['--ignore-scripts', '--omit=optional', '--loglevel=error', `--prefix=${LLAMA_FOLDER}`];
  if (!succeeds('npm', ['install', ...flags, ...packages], { cwd: LLAMA_FOLDER }))
    return `${packages.join(' and ')} could not be installed from npm`;
  writeFileSync(marker, '');
  return undefined;
}

const RAY_VERSION = '2.61.0';
const RAY_FOLDER = path.join(root, '.cache', `ray@${RAY_VERSION}`);
export const RAY = path.join(RAY_FOLDER, 'bin/ray');

/** For `unshare`: no network but loopback, and processes that end with the first. */
export const ISOLATED = ['--map-root-user', '--net', '--pid', '--fork', '--kill-child', '--mount-proc'];

/** For programs that open sockets, and are installed by pip. */
export function needIsolatedPython() {
  if (process.platform !== 'linux') return 'it is kept off the network by a namespace, which needs Linux';
  const missing = needPackages({
    iproute2: () => findProgram('ip'),
    'python3-venv': () => succeeds('python3', ['-c', 'import ensurepip'], { stdio: 'ignore' }),
  });
  if (missing) return missing;
  return succeeds('unshare', [...ISOLATED, 'true']) ? undefined : 'this system allows no network namespace';
}

export function needRay() {
  const obstacle = needIsolatedPython();
  if (obstacle) return obstacle;
  const marker = path.join(RAY_FOLDER, 'installed');
  if (existsSync(marker)) return undefined;
  const install = ['install', '--quiet', `ray[default]==${RAY_VERSION}`];
  if (
    !succeeds('python3', ['-m', 'venv', RAY_FOLDER]) ||
    !succeeds(path.join(RAY_FOLDER, 'bin/pip'), install)
  )
    return 'Ray could not be installed by pip';
  writeFileSync(marker, '');
  return undefined;
}
