/** Networks that differ from a reference: in some weights, or in what they do to activations. */

import { parseFormat } from '../../formats/names';
import { findWeight } from '../../loading/model';
import { type Runnable, runnable } from '../../loading/network';
import { activationHooks, type OnlineOps } from '../../methods/activations';
import { cachedHeads, misfits } from '../../plan/obstacles';
import { badInput } from '../../protocol/errors';
import { readAll } from '../../tensor/matrix';
import type { Candidate } from './candidates';

/** The reference, with the candidate's version of the named tensors. */
export function substitute(
  reference: Runnable,
  candidate: Candidate,
  names: { has(name: string): boolean },
): Runnable {
  return {
    ...reference,
    name: `${reference.name} as ${candidate.name}`,
    async load(parameter, rows) {
      const weight = reference.parameters.get(parameter);
      if (!weight || !names.has(weight.name)) return reference.load(parameter, rows);
      using opened = await candidate.open(weight);
      return await readAll(opened.values);
    },
  };
}

/** A checkpoint runs wholly on its own tensors, under its own config if it has one. */
export function networkOf(reference: Runnable, candidate: Candidate): Runnable {
  const { model: source } = candidate;
  if (!source) return substitute(reference, candidate, candidate.tensorBytes);
  const network = runnable(source, source.config ? undefined : reference.architecture);
  const [own, wanted] = [network, reference].map(({ architecture }) => architecture.vocabSize);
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
  { tensorBytes }: Candidate,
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
    ...misfits(kv, cachedHeads(network.architecture)),
  ];
  if (fault) throw badInput(`${network.name}: ${fault}`);
  const onlineOpsFor = (name: string): OnlineOps | undefined => {
    const own = network.onlineOps.get(name);
    return {
      ...own,
      input: activations && quantized.has(name) ? { format: activations } : own?.input,
      cache: own?.cache && (kv ? { keys: own.cache.keys } : own.cache),
    };
  };
  return { ...network, hooks: activationHooks(onlineOpsFor, kv ?? network.model.kv) };
}
