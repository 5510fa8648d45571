import { readFileSync } from 'node:fs';
import path from 'node:path';

import { csvParseRows, interpolateViridis, rgb } from 'd3';
import fc from 'fast-check';
import { DOMParser, parseHTML } from 'linkedom';
import { PNG } from 'pngjs';
import { describe, expect, test } from 'vitest';

import { toCsv } from '../../src/protocol/exports';
import { f32, fixture, root, saveTensors } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { SAMPLE, valuesIn } from '../support/running';

const MARKUP = '</text><script>alert("&amp;")</script>';

async function plotted(request, name = 'picture.svg') {
  return readFileSync(
    (await engine().plot({ path: SAMPLE, out: path.join(scratch(), name), ...request })).out,
  );
}

const parsed = (svg) => new DOMParser().parseFromString(String(svg), 'image/svg+xml');
/** Without what they explain on hover. */
const textsIn = (svg) =>
  [...parsed(svg).querySelectorAll('text')].map(
    (text) => (text.querySelector('title')?.remove(), text.textContent),
  );

describe('plot', () => {
  const oneOutlier = (name = 'w') =>
    saveTensors(path.join(scratch(), 'a.safetensors'), {
      [name]: f32([1000, 3000], new Float32Array(3e6).fill(1, 900 * 3000 + 300, 900 * 3000 + 301)),
    });

  test('one outlier in millions shows in a PNG, in its place', async () => {
    const { width, height, data } = PNG.sync.read(
      await plotted({ path: oneOutlier(), tensor: 'w' }, 'a.PNG'),
    );
    const { r, g, b } = rgb(interpolateViridis(1));
    const last = new Uint32Array(Uint8Array.from(data).buffer).lastIndexOf(
      Buffer.of(r, g, b, 255).readUInt32LE(),
    );
    expect(Math.floor(last / width) / height).toBeCloseTo(0.86, 1);
    expect((last % width) / width).toBeCloseTo(0.16, 1);
  });

  test('a few weights are drawn with their numbers', async () => {
    const tensor = 'model.layers.1.mlp.up_proj.weight';
    const svg = await plotted({
      tensor: '1.mlp.up',
      rows: { start: 2, end: 5 },
      columns: { start: 0, end: 4 },
    });
    const shown = textsIn(svg).map((text) => Number(text.replace('−', '-')));
    for (const value of (await valuesIn(SAMPLE, tensor)).slice(2 * 128, 2 * 128 + 4))
      expect(shown).toContainEqual(Number(value.toPrecision(3)));
  });

  test.each([
    [{}, 'sample: Peak ÷ RMS by tensor'],
    [{ format: 'nf4', theme: 'dark' }, 'Relative error'],
    [{ metric: 'fisher', calibration: { sequences: 1, length: 32 } }, 'down_proj'],
    [{ tensor: '0.mlp.up', format: 'nvfp4' }, '|Error|'],
    [{ tensor: '0.mlp.up', format: 'nvfp4', layer: 'histogram' }, 'Codepoints'],
    [{ path: fixture('stored/1/packed'), picture: 'by depth' }, 'Error by depth'],
    [{ path: fixture('stored/1/sweep.quantlens-results.json') }, 'gptq nf4:block=16'],
  ])('%o is labelled, and needs no stylesheet', async (request, label) => {
    const svg = await plotted(request);
    expect(textsIn(svg)).toContain(label);
    expect(String(svg)).not.toMatch(/var\(|NaN|undefined/);
  });

  test('a name stays text', async () => {
    const svg = await plotted({ path: oneOutlier(`${MARKUP}\u0007`), tensor: 'script' });
    expect([textsIn(svg)[0], parsed(svg).querySelector('script')]).toEqual([`${MARKUP}\ufffd`, null]);
  });

  test.each([
    [{ tensor: 'up_proj' }, /more than one tensor.*layers\.0\.mlp\.up_proj/],
    [{ tensor: 'model.nrom.weight' }, /Did you mean "model.norm.weight"/],
    [{ tensor: 'embed', layer: 'codes' }, /plain bf16, so it has no codes/],
    [{ figure: 'error' }, /Add --format or --original/],
    [{ out: 'a.jpg' }, /must end in .png or .svg/],
    [{ out: path.join(root, 'media/icon.png') }, /already exists/],
  ])('%o is refused', (request, message) => expect(plotted(request)).rejects.toThrow(message));
});

test('a report holds the figures and the charts, loads nothing, and keeps names as text', async () => {
  const comparison = await engine().compare({
    reference: SAMPLE,
    candidates: [{ format: 'nf4' }, { format: 'fp8' }],
    text: { sequences: 2, length: 32 },
  });
  [comparison.reference.name, comparison.candidates[1].name] = [`</title>${MARKUP}`, `"${MARKUP}`];
  const { out } = await engine().report({
    reference: SAMPLE,
    comparison,
    out: path.join(scratch(), 'a.html'),
  });
  const { document } = parseHTML(readFileSync(out, 'utf8'));
  const all = (selector) => [...document.querySelectorAll(selector)];
  expect(all('tbody th').map((cell) => cell.textContent)).toEqual(['nf4', `"${MARKUP}`]);
  expect(parseFloat(all('tbody td')[3].textContent) / comparison.candidates[0].kl).toBeCloseTo(1, 0);
  expect(all('script, link, [src], [href]').map((own) => own.src?.slice(0, 10))).toEqual(
    Array(3).fill('data:image'),
  );
});

test('CSV keeps any text whole, and none of it is a formula', () => {
  const cell = fc.oneof(
    fc.string({ unit: fc.constantFrom(...'=+-@\t\r\n ",a1'), minLength: 1 }),
    fc.integer(),
  );
  fc.assert(
    fc.property(fc.array(fc.tuple(cell, cell), { minLength: 1 }), (rows) => {
      csvParseRows(toCsv({ rows }))
        .flat()
        .forEach((read, index) => {
          const given = rows.flat()[index];
          expect(read.replace(/^'/, '')).toBe(String(given));
          if (typeof given === 'string') expect(read).not.toMatch(/^\s*[=+\-@]/);
        });
    }),
  );
});
