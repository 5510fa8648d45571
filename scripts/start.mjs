/** `npm start`: builds, shows the sample model being quantized, and packs the extension. */

import path from 'node:path';

import { build, packageExtension } from './build.mjs';
import { main, root, run } from './shell.mjs';

/** @param {string[]} args */
function quantlens(...args) {
  console.log(`\n$ quantlens ${args.join(' ')}`);
  run(process.execPath, ['dist/cli.js', ...args], { stdio: 'inherit' });
}

await main(import.meta, async () => {
  await build();
  process.env.QUANTLENS_CACHE ??= path.join(root, '.cache', 'results');
  console.log('\nThe sample is a Llama of one million parameters, trained with "quantlens train".');
  const out = '.cache/sample-uint4';
  quantlens('quantize', 'media/sample', '--format', 'uint4:block=64', '--out', out, '--force');
  quantlens(
    'compare',
    'media/sample',
    out,
    ...['nvfp4', 'mxfp4', 'nf4', 'fp8'].flatMap((format) => ['--format', format]),
    '--text',
  );
  console.log(
    `\nTo install the extension:\n\n  code --install-extension ${path.relative(root, packageExtension())}\n`,
  );
});
