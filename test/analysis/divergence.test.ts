import { mean, sum } from 'd3';
import fc from 'fast-check';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';

import { topKlOf } from '../../src/analysis/divergence';
import { Decoder } from '../../src/model/forward';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { f32 } from '../support/files.mjs';
import { engine, onEachDevice, scratch } from '../support/harness';
import { altered, logitsOf, referenceOf, rowsOf, saveIds, softmax } from '../support/running';
import { saveLlama } from '../support/synthetic.mjs';

afterEach(() => expect(Tensor.live, 'tensors left unfreed').toBe(0));

const klOf = (p, q) => sum(p, (share, token) => share * Math.log(share / q[token]));
const topKl = (p, q, k) =>
  scoped(() => topKlOf(...[p, q].map((shares) => Tensor.of(shares.slice(0, k).map(Math.log)))))[0];

test('top-k KL on a worked example', () => {
  const [p, q] = [
    [0.5, 0.25, 0.125, 0.125],
    [0.25, 0.25, 0.4, 0.1],
  ];
  expect([2, 3, 4].map((k) => topKl(p, q, k))).toEqual(
    [0.173287, 0.229073, 0.229073].map((kl) => expect.closeTo(kl, 5)),
  );
});

test('top-k KL rises with k, from zero to the full KL', () => {
  const distribution = fc
    .array(fc.float({ min: -3, max: 3, noNaN: true }), { minLength: 6, maxLength: 6 })
    .map(softmax);
  fc.assert(
    fc.property(distribution, distribution, (p, q) => {
      const steps = [
        0,
        ...[1, 2, 3, 4, 5].map((k) =>
          topKl(
            p.sort((a, b) => b - a),
            q,
            k,
          ),
        ),
      ];
      steps.slice(1).forEach((kl, k) => expect(kl).toBeGreaterThan(steps[k] - 1e-4));
      expect(steps.at(-1)).toBeCloseTo(klOf(p, q), 3);
    }),
  );
});

onEachDevice('an evaluation', (device) => {
  test('agrees with sums by hand over the logits of both models', async () => {
    const { answers, sequences, file, folder } = referenceOf('llama');
    const out = `${scratch()}/out`;
    await engine().quantize({ path: folder, out, format: 'int3:block=16' });
    const [p, q] = [answers.logits.data, await logitsOf(out, sequences)].map((logits) =>
      rowsOf(logits, 48).map(softmax),
    );
    const kl = p.map((shares, token) => klOf(shares, q[token]));
    const perplexity = (shares) =>
      Math.exp(
        -mean(sequences.flatMap((ids, s) => ids.slice(1).map((id, t) => Math.log(shares[24 * s + t][id])))),
      );
    const likeliest = (shares) => shares.indexOf(Math.max(...shares));

    const candidates = [{ path: out }, { format: 'int3:block=16' }];
    const result = await engine({ device }).compare({
      reference: folder,
      candidates,
      text: { file },
      byToken: true,
    });
    expect(result.reference.perplexity / perplexity(p)).toBeCloseTo(1, 3);
    for (const score of result.candidates) {
      expect(score.kl / mean(kl)).toBeCloseTo(1, 3);
      expect(score.klError / (Math.abs(mean(kl.slice(0, 24)) - mean(kl.slice(24))) / 2)).toBeCloseTo(1, 1);
      expect(score.klPercentiles.p50 / kl.toSorted((a, b) => a - b)[23]).toBeCloseTo(1, 2);
      expect(score.perplexity / perplexity(q)).toBeCloseTo(1, 3);
      expect(score.top1).toBe(mean(p, (shares, token) => Number(likeliest(shares) === likeliest(q[token]))));
      expect(score.byToken.words[score.byToken.candidate.words[5 * 7]]).toBe(String(likeliest(q[7])));
    }
  });
});

test('activation and KV formats add to the KL, and the more so the coarser they are', async () => {
  const { file, folder } = referenceOf('qwen3');
  const kl = async (formats) =>
    (
      await engine().compare({
        reference: folder,
        candidates: [{ format: 'e5m10' }],
        text: { file },
        ...formats,
      })
    ).candidates[0].kl;
  for (const option of ['activations', 'kv']) {
    const [none, fine, coarse] = [
      await kl({}),
      await kl({ [option]: 'int8' }),
      await kl({ [option]: 'int4:block=row' }),
    ];
    expect([fine > 10 * none, coarse > 30 * fine], option).toEqual([true, true]);
  }
  await expect(kl({ kv: 'int4:block=64' })).rejects.toThrow('does not divide');
});

test('an activation that overflows names its layer', async () => {
  const { file, folder } = referenceOf('llama');
  const name = 'model.layers.1.post_attention_layernorm.weight';
  const reference = altered(folder, {
    tensors: (own) => ({ ...own, [name]: f32([32], new Array(32).fill(1e30)) }),
  });
  await expect(
    engine().compare({ reference, candidates: [{ format: 'int8' }], text: { file } }),
  ).rejects.toThrow('the output of model.layers.1 is NaN or Inf, first at token 0 of sequence 0');
});

test('blame measures each tensor as if it alone were quantized', async () => {
  const { file, folder } = referenceOf('llama');
  const [name, format, dense] = [
    'model.layers.1.self_attn.v_proj.weight',
    'int4:block=16',
    `${scratch()}/dense`,
  ];
  await engine().quantize({ path: folder, out: `${dense}-packed`, format });
  await engine().dequantize({ path: `${dense}-packed`, out: dense, dtype: 'f32' });
  let rounded;
  altered(dense, { tensors: (own) => ((rounded = own[name]), own) });
  const alone = altered(folder, { tensors: (own) => ({ ...own, [name]: rounded }) });
  const [{ kl }] = (
    await engine().compare({ reference: folder, candidates: [{ path: alone }], text: { file } })
  ).candidates;

  const request = { path: folder, candidate: { format }, calibration: { file }, text: { file } };
  const { suspects } = await engine().blame({ ...request, measure: 'tensor' });
  expect(suspects).toHaveLength(14);
  expect(suspects.find((suspect) => suspect.name === name).kl / kl).toBeCloseTo(1, 3);
  expect(
    Math.abs(
      Math.log(sum(suspects, (suspect) => suspect.predictedKl) / sum(suspects, (suspect) => suspect.kl)),
    ),
  ).toBeLessThan(1);
  expect(
    (await engine().blame({ ...request, measure: 'block' })).suspects.map(({ tensors }) => tensors.length),
  ).toEqual([7, 7]);
});

test('with a vocabulary of 150,000, only a few rows of logits are held at once', async () => {
  const reference = saveLlama(scratch(), { layers: 1, width: 32, hidden: 32, kv: 32, vocabulary: 150_000 });
  const logits = vi.spyOn(Decoder.prototype, 'logits');
  onTestFinished(() => logits.mockRestore());
  const file = saveIds([Array.from({ length: 512 }, (_, position) => 149_999 - 7 * position)]);
  const { candidates } = await engine().compare({
    reference,
    candidates: [{ format: 'int3:block=32' }],
    text: { file, sequences: 1 },
  });
  expect(candidates[0].kl).toBeGreaterThan(0);
  expect(Math.max(...logits.mock.calls.map(([x]) => x.shape.rows))).toBeLessThanOrEqual(128);
});
