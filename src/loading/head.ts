/** A config that ties the head to the embedding, over a checkpoint that stores a head as well. */

import type { Json } from '../checkpoint/checkpoint';
import { SPARE_BYTES, withBytes } from '../checkpoint/containers/entry';
import { isJsonObject } from '../checkpoint/files';
import { isTied } from '../model/architecture';
import { Failure } from '../protocol/errors';
import { sameShape, type Span } from '../protocol/geometry';
import { withConfig } from './draft';
import { findWeight, indexWeights, type Model, type ModelWeight, readableWeights } from './model';

/** How much of the two is compared. A fine-tune may have changed only a few rows. */
export type HeadReading = 'sample' | 'all';

export const HEAD = 'lm_head.weight';
const SAMPLE_BYTES = 2 ** 16;

/** A copy of the embedding is dropped, and anything else is the head, as in transformers. */
export async function settleHead(model: Model, reading: HeadReading): Promise<Model> {
  const { architecture, path } = model;
  if (architecture instanceof Failure || !isTied(architecture) || model.gguf) return model;
  const head = findWeight(model, HEAD);
  const embedding = findWeight(model, architecture.embedding.weight);
  if (!head || !embedding || readableWeights({ ...model, listed: [head, embedding] }).length < 2)
    return model;

  if (await haveSameBytes(head, embedding, reading))
    return { ...model, ...indexWeights(model.listed.filter((weight) => weight !== head)) };
  const message = `The config of ${path} ties the head to the embedding, but ${head.name} differs from ${embedding.name}. The stored head is used, as in transformers, and results get "tie_word_embeddings": false. Set that in config.json too, or some runtimes will ignore the head.`;
  return {
    ...untied(model),
    problems: [...model.problems, { severity: 'warning', message, tensor: head.name }],
  };
}

/** The same model under a config that gives it a head of its own. */
export function untied(model: Model): Model {
  const untie = (config: Json = {}): Json => ({ ...config, tie_word_embeddings: false });
  const text = model.config?.text_config;
  const config = { ...untie(model.config), ...(isJsonObject(text) && { text_config: untie(text) }) };
  return withConfig(model, config);
}

async function haveSameBytes(a: ModelWeight, b: ModelWeight, reading: HeadReading): Promise<boolean> {
  const [first] = a.entries;
  const [second] = b.entries;
  if (!first || !second || a.kind !== 'dense' || b.kind !== 'dense') return false;
  if (a.dtype !== b.dtype || !sameShape(a.shape, b.shape)) return false;
  for (const span of spansOf(first.bytes, reading)) {
    const expected = await withBytes(first, span, (bytes) => Buffer.from(bytes));
    if (!(await withBytes(second, span, (bytes) => expected.equals(bytes)))) return false;
  }
  return true;
}

/** A sample takes both ends, since new tokens are added at the last rows. */
function spansOf(bytes: number, reading: HeadReading): Span[] {
  const length = Math.min(bytes, reading === 'all' ? SPARE_BYTES : SAMPLE_BYTES);
  const starts =
    reading === 'all'
      ? Array.from({ length: Math.ceil(bytes / length) }, (_, index) => index * length)
      : [0, bytes - length];
  return starts.map((start) => ({ start, end: Math.min(bytes, start + length) }));
}
