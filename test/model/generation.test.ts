/** Decoding with a cache, against the pass over a whole sequence and against transformers. */

import { readdirSync } from 'node:fs';

import { afterEach, describe, expect, test, vi } from 'vitest';

import { runnable } from '../../src/loading/network';
import { openWholeModel } from '../../src/loading/open';
import { Cache, cacheBytes } from '../../src/model/generation/cache';
import { greedy, sampling } from '../../src/model/generation/choice';
import { generate } from '../../src/model/generation/generate';
import { scoped } from '../../src/tensor/scope';
import { Tensor } from '../../src/tensor/tensor';
import { fixture } from '../support/files.mjs';
import { expectClose, onEachDevice } from '../support/harness';
import { logitsIn, referenceOf, rowsOf, softmax } from '../support/running';

const FIXTURES = ['models', 'families'].flatMap((kind) =>
  readdirSync(fixture(kind)).map((name) => [name, kind]),
);

const open = async (name, kind = 'models') => runnable(await openWholeModel(fixture(kind, name)));
const asPrompts = (lists) => lists.map((ids) => Uint32Array.from(ids));
const PROMPTS = asPrompts([[5, 9, 4], [7], [11, 3, 8, 6, 10]]);

/** Feeds each sequence its own tokens after a prompt of the given length, and gives the logits at each. */
async function decodedLogits(network, sequences, promptLengths) {
  const logits = sequences.map(() => []);
  const end = network.architecture.vocabSize;
  const choose = (row, { prompt, step }) => {
    logits[prompt].push(...row.toArray());
    return sequences[prompt][promptLengths[prompt] + step] ?? end;
  };
  const prompts = asPrompts(sequences.map((ids, index) => ids.slice(0, promptLengths[index])));
  await generate(network, prompts, { length: sequences[0].length, choose, stops: new Set([end]) });
  return logits;
}

afterEach(() => {
  vi.restoreAllMocks();
  expect(Tensor.live, 'tensors left unfreed').toBe(0);
});

// One prompt is a single token. The other is longer than the sliding windows, and leaves the batch early.
test.each(FIXTURES)(
  "%s: cached decoding has the whole pass's logits, and transformers'",
  async (name, kind) => {
    const { answers, sequences } = referenceOf(name, kind);
    const network = await open(name, kind);
    const { vocabSize } = network.architecture;
    const { length } = sequences[0];
    const decoded = await decodedLogits(network, sequences, [1, length - 5]);
    const atDecoded = (all) => {
      const rows = rowsOf(all, vocabSize);
      return [...rows.slice(0, length), ...rows.slice(-6)].flat();
    };
    expectClose(decoded.flat(), atDecoded(await logitsIn(network, sequences)), 2e-5);
    expectClose(decoded.flat(), atDecoded(answers.logits.data), 1e-4);
  },
);

test.each([
  ['llama', 'models'],
  ['gemma4-small', 'families'],
  ['deepseek_v3', 'families'],
  ['nemotron_h', 'families'],
  ['qwen3_next', 'families'],
  ['lfm2', 'families'],
])(
  '%s: a cache that has grown gives the same logits, in the memory that was foreseen',
  async (name, kind) => {
    const network = await open(name, kind);
    const ids = Array.from({ length: 40 }, (_, index) => 3 + ((index * 7) % 23));
    const sizes = new Map();
    const { set } = Cache.prototype;
    vi.spyOn(Cache.prototype, 'set').mockImplementation(function (owner, part, tensor) {
      sizes.set(owner, { ...sizes.get(owner), [part]: 4 * tensor.shape.rows * tensor.shape.columns });
      set.call(this, owner, part, tensor);
    });
    const [decoded] = await decodedLogits(network, [ids], [1]);
    expectClose(decoded, await logitsIn(network, [ids]), 2e-5);
    const used = [...sizes.values()].flatMap(Object.values).reduce((sum, bytes) => sum + bytes);
    const foreseen = cacheBytes(network.architecture, ids.length);
    expect(used / foreseen).toBeGreaterThan(0.85);
    expect(used / foreseen).toBeLessThanOrEqual(1);
  },
);

onEachDevice('a step', () => {
  test.each(['gpt_oss', 'qwen3_next'])("%s: has the whole pass's logits", async (name) => {
    const network = await open(name, 'families');
    const ids = [5, 9, 4, 7];
    const [decoded] = await decodedLogits(network, [ids], [3]);
    expectClose(decoded, (await logitsIn(network, [ids])).slice(-decoded.length), 1e-4);
  });
});

describe('a batch', () => {
  test('gives each prompt what it gets alone, and ends each at its first stop token', async () => {
    const network = await open('llama');
    const together = await generate(network, PROMPTS, { length: 8 });
    for (const [index, ids] of PROMPTS.entries())
      expect(await generate(network, [ids], { length: 8 })).toEqual([together[index]]);
    const stop = together[0][2];
    const cut = together.map((ids) => (ids.includes(stop) ? ids.slice(0, ids.indexOf(stop) + 1) : ids));
    expect(await generate(network, PROMPTS, { length: 8, stops: new Set([stop]) })).toEqual(cut);
  });

  test('loads a weight once if it fits and once a step if not, and only the experts that are chosen', async () => {
    const network = await open('qwen3_moe');
    const run = async (prompts, weightBytes) => {
      const loads = [];
      const load = (name, rows) => (loads.push(name), network.load(name, rows));
      const tokens = await generate({ ...network, load }, prompts, { length: 4, weightBytes });
      return { tokens, count: (pattern) => loads.filter((name) => pattern.test(name)).length };
    };
    const held = await run(PROMPTS, Infinity);
    const streamed = await run(PROMPTS, 0);
    expect(streamed.tokens).toEqual(held.tokens);
    expect([held, streamed].map(({ count }) => count(/layers\.0\.self_attn\.q_proj/))).toEqual([1, 4]);
    const { count, perToken } = network.architecture.layers[0].branches[1].mixer.experts;
    expect(perToken).toBeLessThan(count);
    expect((await run([PROMPTS[1]], 0)).count(/layers\.0\..*experts\.\d+\.down_proj/)).toBe(4 * perToken);
  });

  test('that is cancelled leaves nothing', async () => {
    const controller = new AbortController();
    const choose = (logits, place) => (place.step === 2 && controller.abort(), greedy(logits, place));
    const running = generate(await open('qwen3_5_moe'), PROMPTS, {
      length: 8,
      choose,
      signal: controller.signal,
    });
    await expect(running).rejects.toThrow(/abort/);
  });

  test('may use every learned position, and no more', async () => {
    const network = await open('gpt2');
    const prompts = [new Uint32Array(network.architecture.maxPositions - 1).fill(3)];
    expect((await generate(network, prompts, { length: 2 }))[0]).toHaveLength(2);
    await expect(generate(network, prompts, { length: 3 })).rejects.toThrow(/positions.*fewer tokens/);
  });
});

test('sampling draws from the softmax at its temperature, the same for a seed', () => {
  const logits = [1, -1, 0.5, 2];
  const draws = (seed, count) =>
    scoped(() => {
      const row = Tensor.of(logits);
      const choose = sampling(2, seed);
      return Array.from({ length: count }, (_, index) =>
        choose(row, { prompt: index % 50, step: Math.floor(index / 50) }),
      );
    });
  const drawn = draws(1, 2000);
  softmax(logits.map((logit) => logit / 2)).forEach((probability, token) =>
    expect(Math.abs(drawn.filter((own) => own === token).length / 2000 - probability)).toBeLessThan(0.035),
  );
  expect(draws(1, 40)).toEqual(drawn.slice(0, 40));
  expect(draws(2, 40)).not.toEqual(drawn.slice(0, 40));
});
