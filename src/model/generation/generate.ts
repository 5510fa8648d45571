/** Continues a batch of prompts. A step takes all of them through the model together, so it reads each weight once. */

import { max } from 'd3-array';

import { badInput } from '../../protocol/errors';
import { itemAt } from '../../protocol/lists';
import { stackRows } from '../../tensor/algebra';
import { withPrecision } from '../../tensor/precision';
import { owningEach, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { type Architecture, type Branch, branchesOf, branchModules } from '../architecture';
import type { Context } from '../context';
import {
  countTokens,
  costs,
  eachInTurn,
  loadEmbedding,
  loadHead,
  loadSegment,
  type Network,
  type RunControl,
  type Segment,
  type Sequence,
  type States,
} from '../stream';
import { Cache, Decoding, prefilling } from './cache';
import { type ChooseToken, greedy } from './choice';
import { holdingWeights } from './held-weights';

export interface GenerationOptions extends RunControl {
  /** The most tokens to add to each prompt. */
  length: number;
  /** A continuation ends with the first of these that it has. */
  stops?: ReadonlySet<number>;
  choose?: ChooseToken;
  /** The memory in which weights may stay between steps, as F32. Without it, all stay. */
  weightBytes?: number;
}

/** Rows that go through the model as one tensor: a whole prompt, or the latest token of every sequence. */
interface Batch {
  ids: Sequence;
  context: Context;
}

/** What each prompt is continued with. */
export async function generate(
  source: Network,
  prompts: readonly Sequence[],
  options: GenerationOptions,
): Promise<Sequence[]> {
  const { length, stops, choose = greedy, weightBytes = Infinity, precision = 'f32' } = options;
  if (prompts.some((ids) => ids.length === 0)) throw new Error('A prompt needs a token.');
  requirePositions(source, prompts, length);
  using network = holdingWeights(source, weightBytes);
  using caches = owningEach(prompts.map(() => new Cache()));
  const all = prompts.map((ids, prompt) => ({ prompt, cache: itemAt(caches, prompt), unread: ids }));
  const continuations = prompts.map((): number[] => []);
  const { layers, head } = costs(network.architecture);

  let going = all;
  for (let step = 0; step < length && going.length > 0; step++) {
    const unread = going.map((own) => own.unread);
    const work = layers * countTokens(unread) + head * going.length;
    options.advance?.(work, `token ${step + 1} of ${length}`);
    const batches: Batch[] =
      step === 0
        ? going.map(({ cache, unread: ids }) => ({ ids, context: prefilling(cache) }))
        : [
            {
              ids: Uint32Array.from(unread.flatMap((ids) => [...ids])),
              context: new Decoding(going.map(({ cache }) => cache)),
            },
          ];
    using finals = await runBatches(network, batches, options);
    using segment = await loadHead(network);
    using logits = withPrecision(precision, () =>
      scoped(() => segment.decoder().logits(stackRows(step === 0 ? finals.map(lastRow) : finals))),
    );
    going = going.filter((own, row) => {
      const { prompt, cache } = own;
      const token = scoped(() => {
        const scores = logits.sliceRows({ start: row, end: row + 1 });
        if (Number.isFinite(scores.reduce('extreme'))) return choose(scores, { prompt, step });
        throw badInput(
          `${network.name}: the logits are NaN or Inf at token ${step + 1} after prompt ${prompt + 1}. ` +
            '"quantlens check" finds weights that are not finite; if there are none, the values overflow F32.',
        );
      });
      itemAt(continuations, prompt).push(token);
      cache.length += own.unread.length;
      own.unread = Uint32Array.of(token);
      if (stops?.has(token)) cache[Symbol.dispose]();
      return !stops?.has(token);
    });
  }
  return continuations.map((ids) => Uint32Array.from(ids));
}

/** In weights times tokens, if nothing stops early. */
export function generationCost(
  architecture: Architecture,
  prompts: readonly Sequence[],
  length: number,
): number {
  const { layers, head } = costs(architecture);
  return layers * countTokens(prompts) + prompts.length * (layers * (length - 1) + head * length);
}

/** Learned positions end where their table does. */
export function requirePositions(
  { name, architecture }: Network,
  prompts: readonly Sequence[],
  length: number,
): void {
  const { positionTable, maxPositions } = architecture;
  const longest = max(prompts, (ids) => ids.length) ?? 0;
  // The last token is chosen and never read.
  if (positionTable && longest + length - 1 > maxPositions)
    throw badInput(
      `${name} has ${maxPositions} positions, which a prompt of ${longest} tokens and ${length} more do not fit. Shorten the prompt, or ask for fewer tokens.`,
    );
}

const lastRow = (x: Tensor): Tensor => x.sliceRows({ start: x.shape.rows - 1, end: x.shape.rows });

/** The states after the last layer. */
async function runBatches(network: Network, batches: readonly Batch[], pace: RunControl): Promise<States> {
  let states = await embedBatches(network, batches, pace);
  for (const branch of branchesOf(network.architecture)) {
    using inputs = states;
    using segment = await loadBranch(network, branch, inputs, pace);
    states = await eachInTurn(batches, pace, ({ context }, index) =>
      segment.decoder({ context }).branch(branch, itemAt(inputs, index)),
    );
  }
  return states;
}

async function embedBatches(network: Network, batches: readonly Batch[], pace: RunControl): Promise<States> {
  const sequences = batches.map(({ ids }) => ids);
  using segment = await loadEmbedding(network, sequences, { onlyUsedRows: true });
  return await eachInTurn(batches, pace, ({ ids, context }) => segment.decoder({ context }).embed(ids));
}

/** A few tokens choose few of the experts, so the router runs first, and only those are loaded. */
async function loadBranch(
  network: Network,
  branch: Branch,
  states: readonly Tensor[],
  { precision = 'f32' }: RunControl,
): Promise<Segment> {
  const modules = branchModules(branch);
  const { experts } = branch.mixer;
  if (!experts) return loadSegment(network, modules);
  const segment = await loadSegment(
    network,
    modules.filter(({ expert }) => expert === undefined),
  );
  try {
    const decoder = segment.decoder();
    const route = (x: Tensor): Uint32Array[] => experts.tokensFor(decoder, decoder.mixerInput(branch, x), 0);
    const routes = states.map((x) => withPrecision(precision, () => scoped(() => route(x))));
    const chosen = await loadSegment(
      network,
      modules.filter(({ expert }) => expert !== undefined && routes.some((own) => own[expert]?.length)),
    );
    for (const [name, weight] of chosen.parameters) segment.parameters.set(name, weight);
    return segment;
  } catch (error) {
    segment[Symbol.dispose]();
    throw error;
  }
}
