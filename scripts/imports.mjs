/** What an addon asks of the system that loads it, judged from the text that `objdump -p` prints. */

import { GLIBC } from './platforms.mjs';

const LINUX_LIBRARY = /^(lib(c|m|dl|pthread|rt|util|gcc_s)|ld-linux-[\w-]+)\.so\.\d$/;

/** Parts of Windows 10 itself. */
const WINDOWS_LIBRARY = new RegExp(
  '^(api-ms-win-core-[\\w-]+|advapi32|bcryptprimitives|combase|dxgi|kernel32|msvcrt|ntdll|ole32|oleaut32|' +
    'rpcrt4|setupapi|user32|userenv|ws2_32)\\.dll$',
  'i',
);

/** The newest of each that RHEL 8 has. */
const NEWEST = { GLIBC, GCC: '7.0.0' };

/** @type {(dump: string, pattern: RegExp) => string[]} */
const findAll = (dump, pattern) => Array.from(dump.matchAll(pattern), ([found]) => found);

/** @type {(version: string, than: string) => boolean} */
const isNewer = (version, than) => version.localeCompare(than, 'en', { numeric: true }) > 0;

/**
 * The reasons why it would not load on the oldest system that it is meant for.
 * @param {string} platform
 * @param {string} dump
 */
export function obstaclesToLoading(platform, dump) {
  const isWindows = platform.startsWith('win32');
  const libraries = findAll(dump, isWindows ? /(?<=DLL Name: )\S+/g : /(?<=NEEDED +)\S+/g);
  if (libraries.length === 0) return ['objdump lists no library that it needs, not even the C library'];
  const foreign = libraries.filter((name) => !(isWindows ? WINDOWS_LIBRARY : LINUX_LIBRARY).test(name));
  // A name that is no number, such as GLIBC_ABI_DT_RELR, sorts after every number.
  const tooNew = Object.entries(NEWEST).flatMap(([family, newest]) =>
    findAll(dump, new RegExp(`(?<= ${family}_)\\S+`, 'g'))
      .filter((version) => isNewer(version, newest))
      .map((version) => `${family}_${version}`),
  );
  return [
    ...new Set([...foreign, ...tooNew].map((name) => `it needs ${name}`)),
    ...findAll(dump, /(?<=R(UN)?PATH +)\S+/g).map((folder) => `it looks for libraries in ${folder}`),
  ];
}
