/** For each model in a folder: auto beside plain Q3_K_M in the same bytes, both in llama.cpp. */

import { existsSync, readdirSync, statSync } from 'node:fs';
import path from 'node:path';

import { llamaJudge } from './llama.mjs';
import { quantlens, showRow, timed, withError } from './measure.mjs';

export async function models(options) {
  const { model: parent, llama, calibration, text, folder, rows } = options;
  const names = readdirSync(parent).filter(
    (name) => rows.test(name) && existsSync(path.join(parent, name, 'config.json')),
  );
  if (!llama || !calibration || !text || names.length === 0)
    return console.log('  This needs --llama, --calibration and --text, and a folder of models.');
  showRow('Model', 'Bytes', 'Q3_K_M', 'auto', 'Ratio');
  for (const name of names) {
    const write = async (kind, ...more) => {
      const out = path.join(folder, `${name}-${kind}.gguf`);
      await timed(quantlens('quantize', path.join(parent, name), ...more, '--out', out, '--force'));
      return out;
    };
    const klOf = await llamaJudge(options, await write('f32', '--format', 'f32'), text);
    const plain = await write('plain', '--format', 'q3_k_m');
    const { size } = statSync(plain);
    const auto = await write(
      'auto',
      '--method',
      'auto',
      '--size',
      String(size),
      '--calibration',
      calibration,
      '--sequences',
      '8',
    );
    const [theirs, ours] = [await klOf(plain), await klOf(auto)];
    showRow(name, size, withError(theirs), withError(ours), (ours.kl / theirs.kl).toFixed(2));
  }
}
