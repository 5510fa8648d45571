/** Whatever happens to a header, the answer is a value or a message for the user. */

import { readFileSync } from 'node:fs';
import path from 'node:path';

import fc from 'fast-check';
import { expect, test } from 'vitest';

import { report } from '../../src/protocol/errors';
import { fixture, put } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';

/** Far above what any of these files could honestly need. */
const MOST_GROWTH_BYTES = 400e6;

const damages = (span) =>
  fc.array(
    fc.record({
      // Counts and lengths crowd at the start.
      at: fc.oneof(fc.nat(Math.min(span - 1, 200)), fc.nat(span - 1)),
      bytes: fc.oneof(
        fc.uint8Array({ minLength: 1, maxLength: 3 }),
        fc.constantFrom(
          ...[0, 0x7f, 0xff, 0x39].flatMap((byte) =>
            [4, 8].map((length) => new Uint8Array(length).fill(byte)),
          ),
        ),
      ),
    }),
    { minLength: 1, maxLength: 3 },
  );

/** QUANTLENS_FUZZ=5000 tries that many other damages of each file. */
const LONGER = process.env.QUANTLENS_FUZZ && {
  numRuns: Number(process.env.QUANTLENS_FUZZ),
  seed: Date.now(),
};

test.each([
  ['gguf/llama/quantized.gguf', 9000],
  ['gguf/types/types.gguf', 1500],
  ['gguf/llama/imatrix.gguf', 2000],
  ['gguf/llama/imatrix.dat', 600],
  ['layouts/bnb-nf4/model.safetensors', 3500],
  ['pytorch/zip.pt', Infinity],
  ['pytorch/legacy.bin', 1200],
])('%s', async (name, span) => {
  const sound = readFileSync(fixture(name));
  const file = path.join(scratch(), path.basename(name));
  const [{ check }, outcomes, before] = [engine(), new Set(), process.memoryUsage.rss()];
  await fc.assert(
    fc.asyncProperty(
      damages(Math.min(span, sound.length - 8)),
      fc.option(fc.nat(sound.length), { freq: 2 }),
      async (changes, cut) => {
        const bytes = Buffer.from(sound);
        for (const change of changes) bytes.set(change.bytes, change.at);
        put(file, bytes.subarray(0, cut !== null && cut % 3 === 0 ? cut : undefined));
        const { kind = 'value', message = file, stack } = await check({ path: file }).catch(report);
        outcomes.add(kind);
        expect(['value', 'input'], stack).toContain(kind);
        expect(message).toContain(path.basename(name));
        expect(process.memoryUsage.rss() - before).toBeLessThan(MOST_GROWTH_BYTES);
      },
    ),
    { numRuns: 200, endOnFailure: true, ...LONGER },
  );
  expect(outcomes).toContain('input');
});
