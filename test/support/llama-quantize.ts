/** The types that llama-quantize gives a model, and ours in the same terms. */

import { spawnSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import path from 'node:path';

import { greatest, groups } from 'd3';

import { architectureIn } from '../../src/loading/architecture';
import { resolveRecipe } from '../../src/methods/recipes/resolve';
import { allModules } from '../../src/model/architecture';
import { Config } from '../../src/model/config';
import { assignFormats } from '../../src/plan/assign';
import { makeScheme } from '../../src/plan/scheme';
import { product } from '../../src/protocol/geometry';
import { ggufTypeOf } from '../../src/runtimes/llama-cpp/types';
import { f32, loadTensors, put, readJson, saveTensors } from './files.mjs';
import { scratch } from './harness';
import { SAMPLE } from './running';
import { normals } from './synthetic.mjs';

export function withTokenizer(folder) {
  for (const file of ['tokenizer.json', 'tokenizer_config.json'])
    cpSync(path.join(SAMPLE, file), path.join(folder, file));
  return folder;
}

/** For each tensor that it converts, by `--dry-run`. `options` go before the file. */
export function typesByLlamaQuantize(program, file, mix, options = []) {
  const { status, stderr } = spawnSync(program, ['--dry-run', ...options, file, mix], {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
  });
  if (status !== 0) throw new Error(stderr.slice(-2000));
  const rows = stderr.matchAll(/^\[ *\d+\/ *\d+] (\S+) .* -> .*\((\w+)\)$/gm);
  return [...rows].map(([, name, type]) => [name, type.toLowerCase()]).filter(isQuantized);
}

const isQuantized = ([, type]) => !/^b?f\d+$/.test(type);

export async function typesByUs(model, recipe) {
  const { items } = assignFormats(model, await makeScheme(model, resolveRecipe(recipe), 'gguf'));
  const types = items.flatMap((item) =>
    (item.gguf.pieces ?? [item.gguf]).map(({ name }) => [name, ggufTypeOf(item).toLowerCase()]),
  );
  return [...new Map(types)].filter(isQuantized);
}

/** "212 q4_k; attn_v q6_k 0 1 4; ...": the commonest type, and then the layers of every other. */
export function summarize(types) {
  const [usual, { length }] = greatest(
    groups(types, ([, type]) => type).sort(([a], [b]) => a.localeCompare(b)),
    ([, own]) => own.length,
  );
  const others = types
    .filter(([, type]) => type !== usual)
    .map(([name, type]) => {
      const [, layer, kind] = /^(?:blk\.(\d+)\.)?(.*)\.weight$/.exec(name);
      return { layer, what: `${kind} ${type}` };
    });
  const lines = groups(others, ({ what }) => what).map(([what, own]) =>
    [what, ...runsOf(own.flatMap(({ layer }) => (layer ? Number(layer) : [])))].join(' '),
  );
  return [`${length} ${usual}`, ...lines.sort()].join('; ');
}

function runsOf(layers) {
  const sorted = layers.toSorted((a, b) => a - b);
  return groups(sorted, (layer, index) => layer - index).map(([, run]) =>
    run.length > 1 ? `${run[0]}-${run.at(-1)}` : run[0],
  );
}

const WIDTHS = /^(hidden_size|n_embd|n_inner|head_dim|global_head_dim|\w*intermediate_size|mamba_head_dim)$/;

/** A random model like a fixture's, with the sample's tokenizer, and twice as wide: NVFP4 needs rows of 64. */
export function widened(source) {
  const { text_config: text, ...outer } = readJson(path.join(source, 'config.json'));
  const wide = Object.entries(text ?? outer).map(([key, value]) => [
    key,
    WIDTHS.test(key) && value ? (key.endsWith('dim') ? 2 * value : 64) : value,
  ]);
  const config = { ...Object.fromEntries(wide), vocab_size: 1024, vocab_size_per_layer_input: 1024 };
  if (config.query_pre_attn_scalar) config.query_pre_attn_scalar = config.head_dim;
  const folder = scratch();
  const stored = Object.keys(loadTensors(path.join(source, 'model.safetensors')));
  const random = (shape, seed, mean = 0) =>
    f32(
      shape,
      normals(product(shape), seed).map((z) => mean + 0.1 * z),
    );
  const tensors = allModules(architectureIn(new Config(folder, config))).flatMap((module, index) => {
    const { weight, bias, kind, dimensions, isTransposed } = module;
    const shape = isTransposed ? dimensions.toReversed() : dimensions;
    const hasBias = stored.some((name) => name.endsWith(bias));
    return [
      [weight, random(shape, 2 * index + 1, kind === 'norm' ? 1 : 0)],
      ...(hasBias ? [[bias, random([dimensions[0]], 2 * index + 2)]] : []),
    ];
  });
  saveTensors(path.join(folder, 'model.safetensors'), Object.fromEntries(tensors));
  put(path.join(folder, 'config.json'), config);
  return withTokenizer(folder);
}
