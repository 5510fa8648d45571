import { readFileSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { loadTensors, put } from '../support/files.mjs';
import { cli, scratch } from '../support/harness';
import { SAMPLE } from '../support/running';

const SHORT = ['--sequences', '2', '--length', '64'];

test('compare --text gives the fields that scripts rely on', () => {
  const { json } = cli(
    'compare',
    SAMPLE,
    '--format',
    'int8',
    '--format',
    'int3',
    '--text',
    ...SHORT,
    '--json',
  );
  const number = expect.any(Number);
  expect(json.candidates[0]).toMatchObject({ kl: number, klError: number, perplexity: number, top1: number });
  expect(json.candidates[1].kl).toBeGreaterThan(100 * json.candidates[0].kl);
  // A model that knows nothing has a perplexity of its whole vocabulary, 1024.
  expect(json.reference.perplexity).toBeLessThan(200);
});

test('compare --generate sets the answers side by side, and marks where they part', () => {
  const { stdout } = cli(
    'compare',
    SAMPLE,
    '--format',
    'f32',
    '--format',
    'uint2',
    '--prompt',
    'The quick',
    '--new-tokens',
    '4',
  );
  expect(stdout).toMatch(/Original +│ f32: same answer +│ uint2: parts at token \d\n/);
  expect(stdout).toMatch(/\. After… +│ \. After… +│ \.⟦↵⟧/);
  expect(stdout).toMatch(/Same answers +Tokens agreed\nf32 .* 1 of 1 +4\.0\nuint2 .* 0 of 1/);
});

test('saliency writes a tensor per weight, and replaces a file only on request', () => {
  const out = path.join(scratch(), 'fisher.safetensors');
  expect(cli('saliency', SAMPLE, '--out', out, ...SHORT).stdout).toContain('from 128 tokens');
  expect(loadTensors(out)['model.layers.0.mlp.down_proj.weight']).toMatchObject({
    dtype: 'F32',
    shape: [128, 256],
  });
  expect(cli('saliency', SAMPLE, '--out', out)).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('--force'),
  });
  expect(cli('saliency', SAMPLE, '--out', out, '--metric', 'fischer')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Did you mean "fisher"?'),
  });
});

test('train learns a text, and writes a model that runs', () => {
  const folder = scratch();
  const text = put(
    path.join(folder, 'song.txt'),
    'one for sorrow, two for mirth, three for a funeral, four for birth. '.repeat(20),
  );
  const config = put(path.join(folder, 'shape.json'), {
    model_type: 'llama',
    vocab_size: 270,
    hidden_size: 32,
    intermediate_size: 64,
    num_hidden_layers: 1,
    num_attention_heads: 2,
  });
  const out = path.join(folder, 'model');
  const { losses } = cli(
    'train',
    text,
    '--out',
    out,
    '--config',
    config,
    '--steps',
    '120',
    '--length',
    '32',
    '--learning-rate',
    '0.02',
    '--json',
  ).json;
  expect([losses[0], losses.at(-1)]).toEqual([expect.closeTo(Math.log(270), 0), expect.closeTo(0, 0)]);
  expect(
    cli('compare', out, '--format', 'int8', '--text', text, '--length', '32', '--json').json.reference
      .perplexity,
  ).toBeLessThan(1.5);
});

test('compare --report refuses a taken place before it measures, and replaces it with --force', () => {
  const report = put(path.join(scratch(), 'report.html'), 'mine');
  const command = ['compare', SAMPLE, '--format', 'int8', '--report', report];
  expect(cli(...command)).toMatchObject({
    stdout: '',
    stderr: expect.stringMatching(/report\.html.*--force/),
  });
  expect(readFileSync(report, 'utf8')).toBe('mine');
  expect(cli(...command, '--force').status).toBe(0);
  expect(readFileSync(report, 'utf8')).toContain('<h1>sample, quantized');
});
