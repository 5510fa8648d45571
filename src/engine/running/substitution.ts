/** Networks that differ from a reference: in some weights, or in what they do to activations. */

import { parseFormat } from '../../formats/names';
import { type Running, runningHooks } from '../../methods/activations';
import { badInput } from '../../protocol/errors';
import { readAll } from '../../tensor/matrix';
import type { Contender } from '../contenders';
import { findWeight } from '../model';
import { misfits } from '../planning/obstacles';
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
  const { model: source } = contender;
  if (!source) return substitute(reference, contender, contender.tensorBytes);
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

/** Rounds the inputs of the quantized layers, and the keys and values, in place of any way of the checkpoint's own. Scales come from each sequence itself. */
export function withRunningFormats(
  network: Runnable,
  reference: Runnable,
  { tensorBytes }: Contender,
  formats: RunningFormats,
): Runnable {
  const [activations, kv] = [formats.activations, formats.kv].map((name) =>
    name ? parseFormat(name) : undefined,
  );
  const quantized = new Map(
    [...network.parameters].filter(
      ([name, { role }]) => role && tensorBytes.has(findWeight(reference.model, name)?.name ?? ''),
    ),
  );
  const [fault] = [
    ...misfits(
      activations,
      [...quantized].map(([name, { shape }]) => ({ width: shape.columns, what: `the input of ${name}` })),
    ),
    ...misfits(
      kv,
      network.architecture.layers.map(({ attention }) => ({
        width: attention.headWidth,
        what: 'an attention head',
      })),
    ),
  ];
  if (fault) throw badInput(`${network.name}: ${fault}`);
  const intakeOf = (name: string): Running | undefined => {
    const own = network.intakes.get(name);
    return {
      ...own,
      input: activations && quantized.has(name) ? { format: activations } : own?.input,
      cache: own?.cache && (kv ? { keys: own.cache.keys } : own.cache),
    };
  };
  return { ...network, hooks: runningHooks(intakeOf, kv ?? network.model.kv) };
}
