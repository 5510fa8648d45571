/** Networks that differ from a reference: in some weights, or in what they do to activations. */

import { fits, type Format } from '../../formats/format';
import { nameFormat, parseFormat } from '../../formats/names';
import { simulateRounding } from '../../methods/activations';
import type { Hooks } from '../../model/forward';
import { badInput } from '../../protocol/errors';
import { readAll } from '../../tensor/matrix';
import type { Tensor } from '../../tensor/tensor';
import type { Contender } from '../contenders';
import { Rounder } from '../rounding';
import { runnable, type Runnable } from './network';

/** The reference, with the contender's version of the named tensors. */
export function substitute(
  reference: Runnable,
  contender: Contender,
  names: { has(name: string): boolean },
): Runnable {
  return {
    ...reference,
    name: `${reference.name} as ${contender.name}`,
    async load(parameter) {
      const weight = reference.parameters.get(parameter);
      if (!weight || !names.has(weight.name)) return reference.load(parameter);
      using opened = await contender.open(weight);
      return await readAll(opened.values);
    },
  };
}

/** A checkpoint runs wholly on its own tensors, under its own config if it has one. */
export function networkOf(reference: Runnable, contender: Contender): Runnable {
  const { source } = contender;
  if (source instanceof Rounder) return substitute(reference, contender, contender.tensorBytes);
  const network = runnable(source, source.config ? undefined : reference.architecture);
  const [own, wanted] = [network, reference].map(({ architecture }) => architecture.vocabulary);
  if (own === wanted) return network;
  throw badInput(
    `${source.path} has ${own} tokens in its vocabulary and ${reference.name} has ${wanted}. Compare checkpoints of the same model.`,
  );
}

export interface RunningFormats {
  activations?: string;
  kv?: string;
}

/** Rounds the inputs of the quantized layers, and the keys and values. Scales come from each sequence itself. */
export function withRunningFormats(
  network: Runnable,
  { tensorBytes }: Contender,
  formats: RunningFormats,
): Runnable {
  const [activations, kv] = [formats.activations, formats.kv].map((name) =>
    name ? parseFormat(name) : undefined,
  );
  const round = (x: Tensor, format: Format, width: number, what: string): Tensor => {
    if (fits(format, { rows: 1, columns: width })) return simulateRounding(x, format);
    throw badInput(
      `${network.name}: a block of ${nameFormat(format)} does not divide the ${width} channels of ${what}. Choose a block that does, or block=row.`,
    );
  };
  const isQuantized = (parameter: string): boolean =>
    tensorBytes.has(network.parameters.get(parameter)?.name ?? '');
  const hooks: Hooks = {
    input:
      activations &&
      ((weights, x) =>
        weights.some(isQuantized) ? round(x, activations, x.shape.columns, `the input of ${weights[0]}`) : x),
    // Runtimes cache each head apart, so here a row is one head of one token.
    cached:
      kv &&
      ((x, headWidth) =>
        round(
          x,
          kv.block.rows === 1 && kv.block.columns === Infinity
            ? { ...kv, block: { rows: 1, columns: headWidth } }
            : kv,
          headWidth,
          'an attention head',
        )),
  };
  return { ...network, hooks };
}
