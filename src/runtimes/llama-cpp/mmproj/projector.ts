/** What a projector declares: the metadata that llama.cpp's clip.cpp reads, and what becomes of each module of its towers. */

import type { Metadata } from '../../../checkpoint/containers/gguf/values';
import type { Span } from '../../../protocol/geometry';
import { under } from '../described';
import type { Reordering } from './reordering';
import type { Source } from './source';

export interface Target {
  /** In the mmproj, before `.weight`, `.bias` or the like. */
  name: string;
  /** In place of `.weight`. A target that has one takes the weight alone. */
  suffix?: string;
  /** The type of its matrix, if not the file's. llama.cpp's convolutions take F16 and F32, but not BF16. */
  dtype?: 'F32' | 'F16' | 'notBF16';
  /** How its matrix is laid out, if not as in the checkpoint. */
  layout?: (dimensions: number[]) => Layout;
  /** The same, for its vectors. */
  vectorLayout?: (dimensions: number[]) => Layout;
  values?: (value: number) => number;
  isOptional?: boolean;
}

export interface Layout {
  dimensions: number[];
  /** Those of the source to read, if not all. */
  rows?: Span;
  reordering?: Reordering;
}

/** By the checkpoint's names of modules or bare parameters. One may become several tensors. */
export type Modules = Record<string, string | Target | Target[]>;

export interface Conversion {
  metadata: Metadata;
  modules: Modules;
  warning?: string;
}

export interface Projector {
  /** The `model_type` of each wrapper that has it. */
  modelTypes: string[];
  /** Matches the names of its towers' tensors, without `model.` before them. */
  towers: RegExp;
  /** Drops the parts of a name that only some checkpoints have. */
  shorten?: (name: string) => string;
  convert(source: Source): Conversion | Promise<Conversion>;
}

export const targetsOf = (entry: Modules[string]): Target[] =>
  typeof entry === 'string' ? [{ name: entry }] : [entry].flat();

/** The same modules, inside `from` in the checkpoint and inside `to` in the mmproj. */
export function within(from: string, to: string, modules: Modules): Modules {
  return Object.fromEntries(
    Object.entries(modules).map(([module, entry]) => [
      `${from}.${module}`,
      targetsOf(entry).map((target) => ({ ...target, name: `${to}.${target.name}` })),
    ]),
  );
}

export function inEachLayer(count: number, from: string, to: string, modules: Modules): Modules {
  const layers = Array.from({ length: count }, (_, layer) =>
    within(`${from}.${layer}`, `${to}.${layer}`, modules),
  );
  return Object.fromEntries(layers.flatMap((layer) => Object.entries(layer)));
}

interface Encoder {
  width: number;
  feedForward: number;
  layers: number;
  heads: number;
  epsilon: number;
}

export function describeEncoder(
  modality: 'vision' | 'audio',
  { embedding }: Source,
  { width, feedForward, layers, heads, epsilon }: Encoder,
): Metadata {
  return {
    [`clip.has_${modality}_encoder`]: true,
    ...under(`clip.${modality}`, {
      projection_dim: embedding.shape.columns,
      embedding_length: width,
      feed_forward_length: feedForward,
      block_count: layers,
      'attention.head_count': heads,
      'attention.layer_norm_epsilon': { float: epsilon },
    }),
  };
}

export function describeImages(source: Source, sizes: { image: number; patch: number }): Metadata {
  return under('clip.vision', {
    image_size: sizes.image,
    patch_size: sizes.patch,
    image_mean: source.processor.perColour('image_mean'),
    image_std: source.processor.perColour('image_std'),
  });
}
