import { readFileSync } from 'node:fs';
import path from 'node:path';

import { describe, expect, test } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openWholeModel } from '../../src/loading/open';
import { bundledText, loadText } from '../../src/loading/text';
import { EFFORTS } from '../../src/protocol/recipe';
import { cli, engine, scratch } from '../support/harness';
import { plus } from '../support/linear-algebra';
import { lossUnder, meanProduct } from '../support/methods';
import { inputsOf, rowsOf, SAMPLE, valuesIn } from '../support/running';

const calibration = { sequences: 4, length: 128 };
const made = (name, request) =>
  engine().quantize({ path: SAMPLE, out: path.join(scratch(), name), calibration, ...request });

const CALIBRATED = { file: bundledText('calibration'), ...calibration };
const klsOf = (...results) => klsOn({ sequences: 2, length: 128 }, ...results);

async function klsOn(text, ...results) {
  const { candidates } = await engine().compare({
    reference: SAMPLE,
    candidates: results.map(({ out }) => ({ path: out })),
    text,
  });
  return candidates.map(({ kl }) => kl);
}

test('in the bytes of a GGUF mix, it does much less damage', async () => {
  const [plain, auto] = [
    await made('plain.gguf', { format: 'q4_0' }),
    await made('auto.gguf', { format: 'q4_0', method: 'auto' }),
  ];
  const [before, after] = await klsOf(plain, auto);
  expect([auto.bytes <= plain.bytes, after < 0.75 * before]).toEqual([true, true]);
});

test('GPTQ also rounds a head that is the embedding, whose logits then stray less', async () => {
  const name = 'model.embed_tokens.weight';
  const { sequences } = await loadText(runnable(await openWholeModel(SAMPLE)), 'calibration', calibration);
  const x = await inputsOf(SAMPLE, sequences, name);
  const original = rowsOf(await valuesIn(SAMPLE, name), x[0].length);
  const lossOf = async (rounding) => {
    const overrides = [{ pattern: 'token_embd', format: 'q4_0' }];
    const { out } = await made(`${rounding}.gguf`, { format: 'q8_0', overrides, method: 'gptq', rounding });
    const rounded = rowsOf(await valuesIn(out, 'token_embd.weight'), x[0].length);
    return lossUnder(plus(rounded, original, -1).slice(0, 128), meanProduct(x, x));
  };
  expect(await lossOf('gptq')).toBeLessThan(0.8 * (await lossOf('nearest')));
});

test('on the same text a thorough effort does less damage, and training lowers the KL that it trains on', async () => {
  const request = { method: 'auto', size: '620kB' };
  const normal = await made('normal.gguf', request);
  const thorough = await made('thorough.gguf', { ...request, effort: 'thorough' });
  const trained = await made('trained.gguf', { ...request, effort: 'thorough', set: ['epochs=2'] });
  const heldOut = await klsOf(normal, thorough);
  expect(heldOut[1]).toBeLessThan(0.95 * heldOut[0]);
  const trainedOn = await klsOn(CALIBRATED, thorough, trained);
  expect(trainedOn[1]).toBeLessThan(trainedOn[0]);
});

test('under 3 bits it takes IQ types and says so, unless it is told not to', async () => {
  const request = { method: 'auto', effort: 'quick', size: '620kB' };
  const withIq = await made('iq.gguf', request);
  const without = await made('k.gguf', { ...request, iq: false });
  const hasIq = ({ tensors }) => tensors.some(({ format }) => format.startsWith('iq'));
  const warns = ({ problems }) => problems.some(({ message }) => message.includes('--no-iq'));
  expect([withIq, without].map((own) => [hasIq(own), warns(own)])).toEqual([
    [true, true],
    [false, false],
  ]);
  expect(withIq.predictedKl).toBeLessThan(without.predictedKl);
});

test('a file of a given size bears the name of no mix that it does not follow', async () => {
  const { out } = await made('sized.gguf', { method: 'auto', effort: 'quick', size: '900kB' });
  expect((await engine().check({ path: out })).problems).toEqual([]);
});

test('in a folder, it keeps a format that it is given, and spends a size within compressed-tensors', async () => {
  const [fixed, sized] = [
    await made('fixed', { method: 'auto', format: 'int4:block=64' }),
    await made('sized', { method: 'auto', effort: 'quick', size: '900kB' }),
  ];
  const formatsOf = ({ tensors }) =>
    new Set(tensors.filter(({ quantized }) => quantized).map(({ format }) => format)).size;
  expect([fixed.layout, formatsOf(fixed), sized.layout, formatsOf(sized) > 1]).toEqual([
    'compressed-tensors',
    1,
    'compressed-tensors',
    true,
  ]);
  expect([sized.bytes <= 9e5, sized.bytes > 8.9e5]).toEqual([true, true]);
});

test('each effort takes longer than the last, and no other method has one', async () => {
  const plans = await Promise.all(
    EFFORTS.map((effort) =>
      engine().plan({ path: SAMPLE, out: path.join(scratch(), 'out.gguf'), method: 'auto', effort }),
    ),
  );
  expect([plans[0].seconds < plans[1].seconds, plans[1].seconds < plans[2].seconds]).toEqual([true, true]);
  expect(cli('quantize', SAMPLE, '--out', path.join(scratch(), 'out'), '--effort', 'quick')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--method auto'),
  });
});

describe('with MXFP4 weights and activations', () => {
  const request = (more) => ({
    path: SAMPLE,
    out: path.join(scratch(), 'out'),
    method: 'auto',
    format: 'mxfp4',
    activations: 'mxfp4',
    calibration: { sequences: 1, length: 32 },
    ...more,
  });

  test.each([
    [{ runtime: 'vllm' }, true, /refuses a stored rotation under tensor parallelism/],
    [{ runtime: 'vllm', transforms: [] }, false, /^(?!.*rotat)/],
    [{ runtime: 'transformers' }, false, /less damage with smoothquant and hadamard.*transformers/],
    [{}, false, /less damage with smoothquant and hadamard.*Add --runtime vllm/],
  ])('%j rotates the inputs: %s', async (more, rotates, said) => {
    const { out, problems } = await engine().quantize(request(more));
    expect(/hadamard/.test(readFileSync(path.join(out, 'config.json'), 'utf8'))).toBe(rotates);
    expect(problems.map(({ message }) => message).join(' ')).toMatch(said);
  });
});
