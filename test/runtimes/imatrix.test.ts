import { cpSync, readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect, test } from 'vitest';

import { readImatrix } from '../../src/loading/imatrix';
import { runnable } from '../../src/loading/network';
import { openModel } from '../../src/loading/open';
import { tokenizerOf } from '../../src/loading/text';
import { readAll } from '../../src/tensor/matrix';
import { fixture } from '../support/files.mjs';
import { engine, expectClose, scratch } from '../support/harness';
import { inputsOf, saveIds, valuesIn, withSampleTokenizer } from '../support/running';

const HF = fixture('gguf/llama/hf');
const TEXT = fixture('gguf/llama/calibration.txt');

const write = (source, name, request) =>
  engine({ precision: 'f32' }).imatrix({ path: source, out: path.join(scratch(), name), ...request });

test.each(['imatrix.gguf', 'imatrix.dat'])(
  "%s has llama-imatrix's values on the same tokens",
  async (name) => {
    const theirs = await openModel(fixture('gguf/llama', name));
    const { gguf } = await openModel(fixture('gguf/llama/imatrix.gguf'));
    const [count, length] = ['count', 'size'].map((key) => gguf.get(`imatrix.chunk_${key}`).decode());
    // llama-imatrix cuts the text with its BOS into chunks, and then puts a BOS over the first token of each.
    const ids = [1, ...(await tokenizerOf(await openModel(HF))).encode(readFileSync(TEXT, 'utf8'))];
    const chunks = Array.from({ length: count }, (_, chunk) => [
      1,
      ...ids.slice(chunk * length + 1, (chunk + 1) * length),
    ]);
    const { out } = await write(HF, name, { calibration: { file: saveIds(chunks), sequences: count } });

    const listing = ({ weights }) => weights.map((weight) => [weight.name, weight.shape]);
    const ours = await openModel(out);
    expect(listing(ours)).toEqual(listing(theirs));
    for (const { name: tensor } of theirs.weights)
      expectClose(await valuesIn(out, tensor), await valuesIn(theirs.path, tensor), 2e-3);
    for (const key of theirs.gguf?.keys() ?? [])
      if (key !== 'imatrix.datasets') expect(ours.gguf.get(key)).toEqual(theirs.gguf.get(key));
  },
);

test.each(['x.gguf', 'x.dat'])(
  '%s has a row for each expert, and columns in the order of a GGUF',
  async (name) => {
    const source = withSampleTokenizer(fixture('releases/qwen3_5_moe'));
    const ids = Array.from({ length: 40 }, (_, place) => 5 + ((place * 389) % 1000));
    const { out, problems } = await write(source, name, {
      calibration: { file: saveIds([ids]), sequences: 1 },
    });
    expect(problems.map(({ message }) => message).join()).toMatch(/draft layer .* has no entries/);

    const network = runnable(await openModel(source));
    const rows = await readImatrix(out, network);
    for (const ending of ['0.linear_attn.out_proj.weight', '1.mlp.experts.2.down_proj.weight']) {
      const parameter = [...network.parameters.keys()].find((own) => own.endsWith(ending));
      const inputs = await inputsOf(source, [ids], parameter);
      const means = inputs[0].map(
        (_, column) => inputs.reduce((sum, row) => sum + row[column] ** 2, 0) / inputs.length,
      );
      using row = await readAll(rows.get(network.parameters.get(parameter)));
      expectClose(row.toArray(), means, 1e-4);
    }
  },
);

test('experts that no token chose are counted in a warning, and the head is there on request', async () => {
  const source = withSampleTokenizer(fixture('models/qwen3_moe'));
  const calibration = { file: saveIds([[7, 7]]), sequences: 1 };
  const { out, problems } = await write(source, 'x.gguf', { calibration, processOutput: true });
  expect(problems.map(({ message }) => message).join()).toMatch(/No token chose \d+ experts/);
  expect((await openModel(out)).byName.has('output.weight')).toBe(true);
});

test.each([
  [{ out: 'x.txt' }, /name an imatrix .gguf, or .dat/],
  [{ out: 'f32.gguf', force: true }, /is or holds the model being read/],
  [{ out: 'x.gguf', calibration: { file: fixture('gguf/llama/imatrix.gguf') } }, /Give a text/],
])('%o is refused', async ({ out, ...request }, message) => {
  const folder = scratch();
  const source = path.join(folder, 'f32.gguf');
  cpSync(fixture('gguf/llama/f32.gguf'), source);
  const job = engine().imatrix({ path: source, out: path.join(folder, out), ...request });
  await expect(job).rejects.toThrow(message);
  expect(readdirSync(folder)).toEqual(['f32.gguf']);
});
