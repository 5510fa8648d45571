import path from 'node:path';

import { expect, test } from 'vitest';

import { openModel } from '../../src/loading/open';
import { fixture } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { valuesIn, withSampleTokenizer } from '../support/running';

test.each(['deepseek_v3', 'qwen3_next'])('any band of a weight in pieces is read right: %s', async (name) => {
  const source = withSampleTokenizer(fixture('families', name));
  const out = path.join(scratch(), 'x.gguf');
  await engine().quantize({ path: source, format: 'f32', out });
  const weight = (await openModel(out)).weights.find(({ entries }) => entries.length > 1);
  const { rows, columns } = weight.shape;
  const expected = await valuesIn(source, weight.name);
  for (const height of [1, 5, 19, rows])
    for (let start = 0; start < rows; start += height) {
      const end = Math.min(rows, start + height);
      using band = await weight.values.read({ start, end });
      expect(band.toArray()).toEqual(expected.slice(start * columns, end * columns));
    }
});
