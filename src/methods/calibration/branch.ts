/** Takes one branch through calibration: its transforms, and then its sites in order. */

import { range, sum } from 'd3-array';

import {
  type Branch,
  branchModules,
  joinsStreamDirectly,
  outputSiteOf,
  type Site,
} from '../../model/architecture';
import type { Decoder } from '../../model/forward';
import type { Module } from '../../model/modules';
import { withSlot } from '../../model/state';
import type { Span } from '../../protocol/geometry';
import { itemAt } from '../../protocol/lists';
import { gatherRows, stackRows } from '../../tensor/algebra';
import { pause } from '../../tensor/matrix';
import { withPrecision } from '../../tensor/precision';
import { owning, owningEach, scoped } from '../../tensor/scope';
import type { Tensor } from '../../tensor/tensor';
import { fitBasis } from './bases';
import { fitCacheScales } from './cache-scales';
import { centreSite } from './centring';
import { type LayerQuantizer, stowed } from './quantizer';
import type { ActivationPair, ResidualContext } from './rounding-stats';
import { SharedWork } from './shared-work';
import { smoothSite } from './smoothing';
import { siteWork } from './work';

export type ActivationPairs = ActivationPair[] & Disposable;

/** A mixture's experts are loaded, quantized and let go in this many parts. */
export const EXPERT_PARTS = 8;
/** An expert with less than this share of the mean is also shown the tokens that came nearest to choosing it. */
const LEAST_EXPERT_SHARE = 0.5;
/** An expert's tokens are joined into at least this many runs, so that one can be held out, of at most this length. */
const FEWEST_RUNS = 4;
const LONGEST_RUN = 512;

/** One member of a set, at some depth. */
export interface MemberRun {
  quantizer: LayerQuantizer;
  /** The residual stream. */
  states: ActivationPair[];
  /** Gives up the modules that are done with. */
  handOver: (modules: readonly Module[]) => Promise<void>;
}

/** What is in memory at one time: a whole mixer, or some of its experts. The first part has the sites that all tokens reach. */
interface Part {
  experts?: Span;
  sites: Site[];
}

function partsOf({ mixer, sites }: Branch): Part[] {
  if (!mixer.experts) return [{ sites }];
  const { count } = mixer.experts;
  const size = Math.ceil(count / EXPERT_PARTS);
  return range(0, count, size).map((start) => ({
    experts: { start, end: Math.min(count, start + size) },
    sites: sites.filter(({ expert = 0 }) => expert >= start && expert < start + size),
  }));
}

/** Moves each member's stream on past the branch. */
export async function calibrateBranch(members: readonly MemberRun[], branch: Branch): Promise<void> {
  using runs = owningEach(members.map((member) => new BranchRun(member, branch)));
  const parts = partsOf(branch);
  for (const part of parts) {
    using shared = new SharedWork(members.length);
    for (const run of runs) {
      if (part === parts[0]) await run.begin(shared);
      // Any tokens will do for an expert's statistics, and with the same ones the members can share the original's.
      await run.quantizePart(part, itemAt(runs, 0).routes, shared);
      if (part === parts.at(-1)) await run.joinStream(shared);
    }
  }
}

class BranchRun implements Disposable {
  /** For each sequence and expert, the tokens that give its statistics. */
  routes: Uint32Array[][] = [];
  /** The mixer's, so far. */
  readonly #outputs = owning<ActivationPair[]>([]);
  readonly #inputs = owning<ActivationPair[]>([]);
  readonly #member: MemberRun;
  readonly #branch: Branch;

  constructor(member: MemberRun, branch: Branch) {
    this.#member = member;
    this.#branch = branch;
  }

  [Symbol.dispose](): void {
    this.#outputs[Symbol.dispose]();
    this.#inputs[Symbol.dispose]();
  }

  /** Those that belong to no expert. */
  private get commonModules(): Module[] {
    return branchModules(this.#branch).filter(({ expert }) => expert === undefined);
  }

  async begin(shared: SharedWork): Promise<void> {
    const { quantizer, states } = this.#member;
    const { experts } = this.#branch.mixer;
    await quantizer.load(this.commonModules, shared);
    const input: Step = (decoder, x) => decoder.mixerInput(this.#branch, x);
    replace(this.#inputs, await mapPairs(quantizer, states, input, { shared, key: 'input' }));
    if (!experts) return;
    const meanShare = experts.perToken / experts.count;
    this.routes = this.#inputs.map(({ quantized: x }) =>
      scoped(() =>
        experts.tokensFor(quantizer.quantized, x, Math.ceil(LEAST_EXPERT_SHARE * meanShare * x.shape.rows)),
      ),
    );
  }

  async quantizePart({ experts, sites }: Part, routes: Uint32Array[][], shared: SharedWork): Promise<void> {
    const { quantizer } = this.#member;
    const { mixer } = this.#branch;
    const modules = mixer.modules.filter(
      ({ expert }) => experts && expert !== undefined && expert >= experts.start && expert < experts.end,
    );
    await quantizer.load(modules, shared);
    await this.transform(sites, routes);
    const { kv, fixesCache } = quantizer.job;
    if (kv && fixesCache && mixer.attention)
      await fitCacheScales(quantizer, itemAt(sites, 0), this.#inputs, kv);
    for (const site of sites) {
      using routed = this.routedTo(site, routes);
      await this.quantizeSite(site, routed ?? this.#inputs, shared);
    }
    if (!mixer.experts || !experts) return;
    const { forward } = mixer.experts;
    const addOutputs: Step = (decoder, x, index, side) =>
      forward(decoder, x, experts).add(this.#outputs[index]?.[side] ?? 0);
    replace(this.#outputs, await mapPairs(quantizer, this.#inputs, addOutputs, { shared, key: 'output' }));
    await this.#member.handOver(modules);
  }

  async joinStream(shared: SharedWork): Promise<void> {
    const { quantizer, states } = this.#member;
    replace(this.#inputs, []);
    const join: Step = (decoder, x, index, side) =>
      decoder.addToStream(this.#branch, x, sideOf(itemAt(this.#outputs, index), side));
    replace(states, await mapPairs(quantizer, states, join, { shared, key: 'stream' }));
    replace(this.#outputs, []);
    await this.#member.handOver(this.commonModules);
  }

  private async transform(sites: readonly Site[], routes: Uint32Array[][]): Promise<void> {
    const { quantizer } = this.#member;
    const { transforms } = quantizer.job.method;
    // A site folds into the weights that read the one before it, so later sites go first.
    const eachSite = async (apply: (site: Site, own: ActivationPair[]) => Promise<void>): Promise<void> => {
      for (const site of sites.toReversed()) {
        using routed = this.routedTo(site, routes);
        await apply(site, routed ?? this.#inputs);
      }
    };
    for (const { centring } of transforms)
      if (centring)
        for (const site of sites) centreSite(quantizer, this.#branch, site, this.#inputs, centring);
    for (const transform of transforms)
      if (transform.scale) await eachSite((site, own) => smoothSite(quantizer, site, own, transform));
    for (const { basisTransform } of transforms)
      if (basisTransform) await eachSite((site, own) => fitBasis(quantizer, site, own, basisTransform));
  }

  private async quantizeSite(site: Site, inputs: ActivationPair[], shared: SharedWork): Promise<void> {
    const { quantizer, states } = this.#member;
    const branch = this.#branch;
    const { name } = itemAt(site.readers, 0);
    const work = siteWork(site, branch, quantizer.job, quantizer.follows);
    const sharing = { shared, key: `${name} input`, work: work.running, doing: name };
    using activations = await mapPairs(
      quantizer,
      inputs,
      (decoder, x) => site.activation(decoder, x),
      sharing,
    );
    if (site !== outputSiteOf(branch)) return await quantizer.quantize(site.readers, activations, { work });

    const { lending } = branch.mixer;
    if (lending) {
      const lend: Step = (decoder, state, index, side) =>
        withSlot(state, lending.slot, lending.begin(decoder, sideOf(itemAt(inputs, index), side)).lent);
      replace(states, await mapPairs(quantizer, states, lend, { shared, key: 'lent' }));
    }
    // Nothing before this site is run again.
    replace(this.#inputs, []);
    await this.#member.handOver(branch.sites.flatMap((other) => (other === site ? [] : other.readers)));
    const outputs = { shared, key: 'output' };
    const unrounded: Step = (_, x) => site.output(quantizer.original, x);
    using before =
      quantizer.job.method.target && joinsStreamDirectly(branch, site)
        ? await mapPairs(quantizer, activations, unrounded, outputs)
        : undefined;
    const residual: ResidualContext | undefined = before && {
      states,
      outputs: before,
      scale: branch.outputScale ?? 1,
      epsilon: branch.norm?.epsilon ?? 0,
    };
    await quantizer.quantize(site.readers, activations, { work, residual });
    const output: Step = (decoder, x, index, side) =>
      (side === 'original' ? before?.[index]?.original : undefined) ?? site.output(decoder, x);
    replace(this.#outputs, await mapPairs(quantizer, activations, output, outputs));
  }

  /** For an expert's site: its tokens of all the sequences, in a few runs. Any other site takes all. */
  private routedTo({ expert }: Site, routes: Uint32Array[][]): ActivationPairs | undefined {
    if (expert === undefined) return undefined;
    const reached = this.#inputs.flatMap((pair, index) => {
      const tokens = itemAt(itemAt(routes, index), expert);
      return tokens.length > 0 ? { pair, tokens } : [];
    });
    const count = Math.max(FEWEST_RUNS, Math.ceil(sum(reached, ({ tokens }) => tokens.length) / LONGEST_RUN));
    const edge = (run: number): number => Math.ceil((run * reached.length) / count);
    const runs = range(count).map((run) => reached.slice(edge(run), edge(run + 1)));
    const join = (run: typeof reached): ActivationPair => {
      const on = (side: keyof ActivationPair): Tensor =>
        stackRows(run.map(({ pair, tokens }) => gatherRows(sideOf(pair, side), tokens)));
      const followsOriginal = this.#member.quantizer.job.method.target;
      return { quantized: on('quantized'), original: followsOriginal && on('original') };
    };
    return owning(scoped(() => runs.filter((run) => run.length > 0).map(join)));
  }
}

/** Frees the pairs, and moves the others into their place. */
export function replace(pairs: ActivationPair[], others: ActivationPair[]): void {
  owning([...pairs])[Symbol.dispose]();
  pairs.splice(0, Infinity, ...others.splice(0));
}

function sideOf(pair: ActivationPair, side: keyof ActivationPair): Tensor {
  const x = pair[side];
  if (!x) throw new Error('This sequence does not follow the original.');
  return x;
}

type Step = (decoder: Decoder, x: Tensor, index: number, side: keyof ActivationPair) => Tensor;

/** Runs a step on both sides of each pair, each with its own decoder. A set computes the original's side once, by `key`. */
export async function mapPairs(
  quantizer: LayerQuantizer,
  pairs: readonly ActivationPair[],
  step: Step,
  { shared, key, work, doing = '' }: { shared: SharedWork; key: string; work?: number; doing?: string },
): Promise<ActivationPairs> {
  const { job } = quantizer;
  using made = owning<ActivationPair[]>([]);
  for (const [index, { quantized, original }] of pairs.entries()) {
    if (work !== undefined) job.advance?.(work / pairs.length, doing);
    await pause(job.signal);
    const run = (): ActivationPair => {
      // A step may give back what it got, and the result must be an owner of its own.
      const pair = stowed(job, {
        quantized: step(quantizer.quantized, quantized, index, 'quantized').share(),
        original:
          original &&
          (shared.recall<Tensor>(`${key} ${index}`) ??
            step(quantizer.original, original, index, 'original').share()),
      });
      if (pair.original) shared.keep(`${key} ${index}`, pair.original);
      return pair;
    };
    made.push(withPrecision('fast', () => scoped(run)));
  }
  return owning(made.splice(0));
}
