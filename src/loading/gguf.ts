/** A GGUF as the Hugging Face model that it stands for: its config and its tokenizer. */

import type { Checkpoint } from '../checkpoint/checkpoint';
import { readEntry } from '../checkpoint/containers/entry';
import { configOfGguf, type GgufFacts, ROPE_TENSORS } from '../model/gguf/config';
import { companionsOfGguf } from './gguf-companions';

const MOST_ROPE_BYTES = 2 ** 16;

export async function importGguf(checkpoint: Checkpoint): Promise<Checkpoint> {
  const { gguf, weights } = checkpoint;
  const value = (key: string): unknown => gguf?.get(key)?.decode();
  const config = configOfGguf({
    value,
    dimensions: (name) => weights.find((weight) => weight.name === name)?.dimensions,
    ropeFactors: await readRopeFactors(checkpoint),
  });
  if (!config) return checkpoint;

  return { ...checkpoint, config, companions: companionsOfGguf(checkpoint) };
}

async function readRopeFactors({ weights }: Checkpoint): Promise<GgufFacts['ropeFactors']> {
  const factors: GgufFacts['ropeFactors'] = {};
  for (const name of ROPE_TENSORS) {
    const [entry] = weights.find((weight) => weight.name === name)?.entries ?? [];
    const bytes =
      entry?.dtype === 'F32' && entry.bytes < MOST_ROPE_BYTES
        ? await readEntry(entry).catch(() => undefined)
        : undefined;
    if (bytes) factors[name] = [...new Float32Array(bytes.buffer)];
  }
  return factors;
}
