import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { compactInspection, expandInspection } from '../../src/protocol/compact';
import { fixture } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { saveSparseGguf, saveSparseLlama } from '../support/synthetic.mjs';

const SIZES = { layers: 3, experts: 64, perToken: 2, width: 64, hidden: 32, kv: 32, vocabulary: 64 };

test.each([
  ['apart', () => saveSparseLlama(scratch(), SIZES)],
  ['stacked', () => saveSparseLlama(scratch(), { ...SIZES, isStacked: true })],
  ['in a GGUF', () => saveSparseGguf(path.join(scratch(), 'model.gguf'), SIZES)],
])('experts that are %s reach a page whole, in a message that does not spell each out', async (_, save) => {
  const request = { path: save() };
  const whole = await engine().inspect(request);
  const compact = await engine().inspectCompactly(request);
  expect(whole.problems).toEqual([]);
  expect(expandInspection(compact)).toEqual(whole);
  const text = JSON.stringify(compact, (_, value) => (ArrayBuffer.isView(value) ? undefined : value));
  expect(text.length).toBeLessThan(JSON.stringify(whole).length / 5);
});

test('so does a release with a tower and a draft layer', async () => {
  const request = { path: fixture('releases/qwen3_5_moe') };
  expect(expandInspection(await engine().inspectCompactly(request))).toEqual(await engine().inspect(request));
});

test('any names, formats and order of experts come back as they were', () => {
  const text = fc.string({ unit: fc.constantFrom('1', '2', '.', 'w'), maxLength: 4 });
  const place = fc.record({
    layer: fc.nat(1),
    projection: text,
    order: fc.nat(9),
    expert: fc.option(fc.constantFrom(0, 1, 2, 12), { nil: undefined }),
  });
  const fields = {
    name: text,
    format: fc.constantFrom('int4', 'bf16'),
    place: fc.option(place, { nil: undefined }),
  };
  const tensor = fc.record({
    ...fields,
    members: fc.option(fc.array(fc.record(fields)), { nil: undefined }),
  });
  fc.assert(
    fc.property(fc.array(tensor, { maxLength: 30 }), (tensors) => {
      expect(expandInspection(compactInspection({ tensors })).tensors).toEqual(tensors);
    }),
    { seed: 1, numRuns: 50 },
  );
});
