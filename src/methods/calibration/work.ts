/** The work of sequential calibration, site by site, for the plan's estimate and for progress alike. */

import { sum } from 'd3-array';

import { forwardWork, VALUE_COST } from '../../analysis/work';
import {
  type Architecture,
  type Branch,
  branchesOf,
  isTied,
  joinsStreamDirectly,
  type Layer,
  type Site,
} from '../../model/architecture';
import type { Linear } from '../../model/modules';
import { countTokens, type Sequence } from '../../model/stream';
import { itemAt } from '../../protocol/lists';
import { tileWidthFor } from '../../tensor/cholesky';
import { relativeCosts } from '../../tensor/speed';
import { type Method, needsHessian, stagesOf, workOfStage } from '../stages';
import { driftWork, MOST_HELD_OUT_TOKENS } from './rounding-stats';

interface Job {
  method: Method;
  sequences: readonly Sequence[];
}

/** In the multiplications of an F32 product. */
export interface SiteWork {
  /** Running the site's readers on the text. */
  running: number;
  gathering: number;
  /** For each weight. */
  rounding: number;
}

/** What loading, decoding, measuring, saving and packing a weight come to. */
const HANDLING_TOKENS = 700;

/** A job that `follows` the first of its set takes the original's activations from that one. */
export function readerWork(
  readers: readonly Linear[],
  { method, sequences }: Job,
  follows: boolean,
  joinsStream = false,
): SiteWork {
  const { fast, cpu } = relativeCosts();
  const { shape, tokenShare = 1, expert } = itemAt(readers, 0);
  const width = shape.columns;
  const rows = sum(readers, (reader) => reader.shape.rows);
  const tokens = tokenShare * countTokens(sequences);
  const pass = tokens * rows * width;
  const { target } = method;

  const originals = follows ? 0 : (target ?? method.tuning?.tuneLayer) ? 1 : 1 / sequences.length;
  // Experts are run once for their statistics, and once more for the stream.
  const runs = (1 + originals) * (expert === undefined ? 1 : 1.7);
  const held = target?.holdsOut ? Math.min(tokens / 4, MOST_HELD_OUT_TOKENS) : 0;

  const drift = joinsStream ? (target?.followsResidual ? 3 : 2) * pass : driftWork(tokens, rows, width).work;
  const products = target ? drift + 2 * held * rows * width : 0;
  const factors = method.rounding.factorizations ?? 1;
  const hessian = needsHessian({ ...method, allocator: undefined, tuning: undefined })
    ? (fast * (tokens / 2 + held) + factors * (width / 6 + 2 * tileWidthFor(width))) * width ** 2
    : 0;
  const stages = stagesOf({ ...method, allocator: undefined, tuning: undefined });
  return {
    running: runs * countTokens(sequences) * forwardWork(readers),
    gathering: hessian + fast * products + VALUE_COST * tokens * width,
    rounding:
      cpu * HANDLING_TOKENS +
      sum(stages, ({ cost }) => {
        const own = workOfStage({ cost: { ...cost, sequences: 0 } }, sequences, {
          all: 1,
          active: tokenShare,
          backward: 0,
        });
        return own + fast * (cost?.widths ?? 0) * width;
      }),
  };
}

export const siteWork = (site: Site, branch: Branch, job: Job, follows: boolean): SiteWork =>
  readerWork(site.readers, job, follows, joinsStreamDirectly(branch, site));

const totalOf = ({ running, gathering, rounding }: SiteWork, readers: readonly Linear[]): number =>
  running + gathering + rounding * sum(readers, ({ shape }) => shape.rows * shape.columns);

export function layerWork(layers: readonly Layer[], job: Job, follows: boolean): number {
  // A model has tens of thousands of sites, and a handful of kinds.
  const known = new Map<string, number>();
  const workAt = (site: Site, branch: Branch): number => {
    const { readers, kind, width, expert } = site;
    const key = [kind, width, expert === undefined, ...readers.map(({ shape }) => shape.rows)].join();
    const work = known.get(key) ?? totalOf(siteWork(site, branch, job, follows), readers);
    known.set(key, work);
    return work;
  };
  return sum(branchesOf({ layers }), (branch) => sum(branch.sites, (site) => workAt(site, branch)));
}

/** The head is never run, and a tied one keeps its own values as its target. */
export function headWork(architecture: Architecture, { method, sequences }: Job, follows: boolean): number {
  const readers = [architecture.head];
  const own = { ...method, transforms: [], target: isTied(architecture) ? undefined : method.target };
  return totalOf({ ...readerWork(readers, { method: own, sequences }, follows), running: 0 }, readers);
}
