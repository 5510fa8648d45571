import { expect, test } from 'vitest';

import { obstaclesToLoading } from '../../scripts/imports.mjs';

const elf = (section, ...versions) => `
Dynamic Section:
  NEEDED               libc.so.6
  ${section}
Version References:
  required from libc.so.6:
${versions.map((version) => `    0x06969188 0x00 09 ${version}`).join('\n')}`;

test.each([
  ['linux-x64', elf('', 'GLIBC_2.3.4', 'GLIBC_2.9', 'GLIBC_2.28', 'GCC_4.2.0'), []],
  ['linux-x64', elf('', 'GLIBC_2.29', 'GCC_12.0.0'), ['it needs GLIBC_2.29', 'it needs GCC_12.0.0']],
  ['linux-x64', elf('', 'GLIBC_ABI_DT_RELR'), ['it needs GLIBC_ABI_DT_RELR']],
  ['linux-arm64', elf('NEEDED   libonig.so.5'), ['it needs libonig.so.5']],
  ['linux-arm64', elf('RPATH   /build/lib'), ['it looks for libraries in /build/lib']],
  ['linux-x64', '', [expect.stringContaining('no library')]],
  ['win32-x64', 'DLL Name: KERNEL32.dll\nDLL Name: VCRUNTIME140.dll', ['it needs VCRUNTIME140.dll']],
])('what keeps an addon for %s from loading, case %#', (platform, dump, obstacles) => {
  expect(obstaclesToLoading(platform, dump)).toEqual(obstacles);
});
