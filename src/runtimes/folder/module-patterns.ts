/**
 * A config of compressed-tensors names modules, and a runtime's names for them are not always the file's:
 * transformers adds or drops the base model's prefix, and renames some parts as it loads.
 * These patterns find a module by what survives that: its tower, its layer and its path in the layer.
 */

import { group } from 'd3-array';

import type { ModuleNames } from '../../checkpoint/layouts/layout';
import { folderName, type Model } from '../../loading/model';
import { keywordOf, type LayerName, parseLayerName } from '../../loading/towers';
import { itemAt } from '../../protocol/lists';

/** A path within a layer, and what transformers makes of it in some families. */
const RENAMED: [RegExp, string][] = [
  // ViT and its kin.
  [/attention\.(?:attention|self)\.(q|k|v)(?:uery|ey|alue)$/, 'attention.$1_proj'],
  [/attention\.output\.dense$/, 'attention.o_proj'],
  [/intermediate\.dense$/, 'mlp.fc1'],
  [/(?<!attention\.)output\.dense$/, 'mlp.fc2'],
  // DETR and its kin.
  [/_attn\.out_proj$/, '_attn.o_proj'],
  [/^fc(\d)$/, 'mlp.fc$1'],
  // Phi-MoE, whose router is a `Linear`.
  [/^block_sparse_moe\.gate$/, 'mlp.router'],
];

/** Heads, poolers and projectors, also those that are tied or new and so have no tensor. */
const OUTSIDE_LAYERS = String.raw`re:(?!.*\.\d+\.)`;

/** Any parts of a name up to its first number. */
const UNNUMBERED = String.raw`([A-Za-z_]\w*\.)+`;

export function moduleNamesIn(model: Model): ModuleNames {
  const matrices = model.weights.filter(({ dimensions }) => dimensions.length === 2).map(folderName);
  if (model.isDecoder && model.modelType !== 'phimoe' && matrices.every(isStable))
    return { patternsFor: () => [], alwaysIgnored: [] };

  const stacks = new Set(matrices.flatMap((name) => parseLayerName(name)?.stack ?? []));
  const keywords = new Set([...stacks].flatMap((stack) => keywordOf(stack) ?? []));
  return {
    alwaysIgnored: [OUTSIDE_LAYERS],
    patternsFor(modules) {
      // Runtimes stack numbered experts, so those are no modules there.
      const named = modules.flatMap((name) => (/experts\.\d/.test(name) ? [] : (parseLayerName(name) ?? [])));
      // A pattern for each row and not for each module, since every module is tried against every pattern.
      const rows = group(named, ({ stack, module }) => `${stack} ${module}`);
      return [...rows.values()].map((layers) => patternOf(layers, keywords, stacks.size === 1));
    },
  };
}

/** The names of a plain decoder, which every runtime keeps. */
const isStable = (name: string): boolean =>
  parseLayerName(name) ? /^model\.(decoder\.)?layers\./.test(name) : /^(model|lm_head|score)\./.test(name);

/** The only tower may lose its keyword, as ViT's does. */
function patternOf(layers: LayerName[], keywords: Set<string>, isAlone: boolean): string {
  const { stack, module } = itemAt(layers, 0);
  const own = keywordOf(stack);
  const others = [...keywords].filter((keyword) => !stack.split('.').includes(keyword));
  const tower = [
    others.length > 0 ? String.raw`(?!.*\b${anyOf(others)}\.)` : '',
    own && !isAlone ? String.raw`(?=.*\b${anyOf([own])}\.)` : '',
  ].join('');
  const paths = new Set([module, ...RENAMED.map(([from, to]) => module.replace(from, to))]);
  const numbers = layers.map(({ layer }) => layer).sort((a, b) => a - b);
  const pattern = String.raw`re:${tower}${UNNUMBERED}(${numbers.join('|')})\.${anyOf([...paths])}$`;
  // transformers decodes experts by the first group with a pattern that spells "experts", as `shared_experts` would.
  return pattern.replaceAll('experts', 'expert[s]');
}

const anyOf = (words: string[]): string =>
  `(${words.map((word) => word.replace(/[\\^$.*+?()[\]{}|]/g, String.raw`\$&`)).join('|')})`;
