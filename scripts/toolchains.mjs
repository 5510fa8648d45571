/** Running cargo on Linux x64 for another platform, or for an older glibc. What that needs is installed. */

import { existsSync, mkdirSync, rmSync } from 'node:fs';
import path from 'node:path';

import { libraryName, NO_RUST } from './build.mjs';
import { GLIBC, RUST_TARGETS } from './platforms.mjs';
import { findProgram, HOST, outputOf, root, run, StepError, succeeds } from './shell.mjs';
import { condaEnvironment, requirePackages, TOOLCHAINS } from './system.mjs';

/** @typedef {import('./platforms.mjs').Platform} Platform */

const native = path.join(root, 'native');
/** Apart from the usual one, so that neither build undoes the other. */
const TARGET_FOLDER = path.join(TOOLCHAINS, 'target');

const GCC_VERSION = '14.3.0';
const MINGW = 'x86_64-w64-mingw32-';

/**
 * conda-forge's compiler for a Linux, with a copy of the old glibc that it compiles and links against.
 * @param {Platform} platform
 */
export function linuxToolchain(platform) {
  const isArm = platform === 'linux-arm64';
  const subdir = isArm ? 'linux-aarch64' : 'linux-64';
  const triple = `${isArm ? 'aarch64' : 'x86_64'}-conda-linux-gnu`;
  const folder = condaEnvironment(subdir, [
    `gcc_impl_${subdir}=${GCC_VERSION}`,
    `sysroot_${subdir}=${GLIBC}`,
  ]);
  // With these specs, whatever it links would look for libraries in this folder.
  rmSync(path.join(folder, 'lib/gcc', triple, GCC_VERSION, 'specs'), { force: true });
  return {
    toolPrefix: path.join(folder, 'bin', `${triple}-`),
    sysroot: path.join(folder, triple, 'sysroot'),
  };
}

/**
 * A program of the platform's C toolchain.
 * @param {Platform} platform
 * @param {'gcc' | 'ar' | 'objdump'} name
 */
export function cTool(platform, name) {
  if (platform !== 'win32-x64') return linuxToolchain(platform).toolPrefix + name;
  requirePackages({
    'gcc-mingw-w64-x86-64-win32': () => succeeds(`${MINGW}gcc`, ['-v'], { stdio: 'ignore' }),
  });
  return MINGW + name;
}

/** @param {string} target */
function requireStandardLibrary(target) {
  if (!findProgram('cargo')) throw new StepError(NO_RUST);
  const isInstalled = () => {
    const folder = outputOf('rustc', ['--print', 'target-libdir', '--target', target]);
    return folder !== undefined && existsSync(folder.trim());
  };
  if (!isInstalled() && !succeeds('rustup', ['target', 'add', target]))
    throw new StepError(
      `Rust has no standard library for ${target}, and "rustup target add ${target}" failed.`,
    );
}

/** napi's build script asks MinGW for a libnode.dll. An empty one will do: symbols are found at run time. */
function emptyLibnode() {
  const folder = path.join(TOOLCHAINS, 'libnode');
  mkdirSync(folder, { recursive: true });
  run(cTool('win32-x64', 'gcc'), ['-shared', '-xc', '/dev/null', '-o', path.join(folder, 'libnode.dll')]);
  return folder;
}

/** @type {(key: string, value: unknown) => string[]} */
const setting = (key, value) => ['--config', `${key}=${JSON.stringify(value)}`];

/**
 * How cargo compiles C and links.
 * @param {Platform} platform
 */
function linkerFor(platform) {
  const target = RUST_TARGETS[platform];
  // Apple's headers and frameworks are only on a Mac. So this serves `cargo check` alone, with no C compiled.
  if (platform.startsWith('darwin'))
    return { flags: setting(`target.${target}.onig.rustc-link-lib`, ['onig']), env: {} };
  const suffix = target.replaceAll('-', '_');
  return {
    flags: setting(`target.${target}.linker`, cTool(platform, 'gcc')),
    env: {
      [`CC_${suffix}`]: cTool(platform, 'gcc'),
      [`AR_${suffix}`]: cTool(platform, 'ar'),
      ...(platform === 'win32-x64' && { LIBNODE_PATH: emptyLibnode() }),
    },
  };
}

/**
 * @param {Platform} platform
 * @param {'build' | 'check' | 'test'} command
 * @param {{ runner?: string[], env?: NodeJS.ProcessEnv }} [tests] What starts the platform's programs.
 */
export function crossCargo(platform, command, { runner, env } = {}) {
  if (HOST !== 'linux-x64')
    throw new StepError(`The addon for ${platform} is built on Linux x64, and this is ${HOST}.`);
  const target = RUST_TARGETS[platform];
  requireStandardLibrary(target);
  const linker = linkerFor(platform);
  const flags = [...linker.flags, ...(runner ? setting(`target.${target}.runner`, runner) : [])];
  run('cargo', [command, '--release', '--locked', '--target', target, ...flags], {
    cwd: native,
    env: { ...process.env, ...linker.env, ...env, CARGO_TARGET_DIR: TARGET_FOLDER },
  });
}

/**
 * Gives the path of the library.
 * @param {Platform} platform
 */
export function crossBuild(platform) {
  crossCargo(platform, 'build');
  return path.join(TARGET_FOLDER, RUST_TARGETS[platform], 'release', libraryName(platform));
}
