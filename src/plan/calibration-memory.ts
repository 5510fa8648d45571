/** What sequential calibration holds at its worst moment. Figures are in F32 numbers until the end. */

import { max, sum } from 'd3-array';

import { modelWork } from '../analysis/work';
import { rowsAreIndependent, weightsInBand } from '../methods/bands';
import { EXPERT_PARTS } from '../methods/calibration/branch';
import { driftWork, MOST_HELD_OUT_TOKENS } from '../methods/calibration/rounding-stats';
import { goesSideBySide } from '../methods/calibration/sequential';
import { type Method, needsHessian, stagesOf } from '../methods/stages';
import {
  type Architecture,
  type Branch,
  branchesOf,
  isTied,
  joinsStreamDirectly,
  outputSiteOf,
  stateWidthOf,
} from '../model/architecture';
import type { Linear } from '../model/modules';
import { countTokens, type Sequence } from '../model/stream';
import { area } from '../protocol/geometry';
import { itemAt } from '../protocol/lists';
import { isQuantizedHead, type TensorPlan } from '../runtimes/writer';
import { RUNNING_MEMORY } from './resources';

/** In bytes. */
export interface CalibrationMemory {
  fixed: number;
  /** Activations of all the text, which can lie on disk. */
  streams: number;
  /** For a set that goes side by side: what is kept for the later members, and the streams of each. */
  kept: number;
  streamsOfFollower: number;
}

/** Codes of 16 bits, and scales and offsets in F32. */
const AS_CODES = 0.7;
/** The copies of its weights that rounding makes: a band's, or a whole weight's. */
const COPIES_IN_ROUNDING = 26;
/** A mixer's, and those of its statistics, in activations of one sequence. */
const COPIES_OF_SEQUENCE = 8;
/** The variables, gradients and moments of a layer that is being tuned. */
const COPIES_IN_TUNING = 12;

const weightsOf = (linears: readonly Linear[]): number => sum(linears, ({ shape }) => area(shape));

export function calibrationMemory(
  architecture: Architecture,
  sequences: readonly Sequence[],
  method: Method,
  items: readonly TensorPlan[],
): CalibrationMemory {
  const { hiddenSize, head, embedding, layers } = architecture;
  const { target, tuning, transforms } = method;
  const tokens = countTokens(sequences);
  const longest = max(sequences, ({ length }) => length) ?? 0;
  const unbanded = new Set(
    items.filter((item) => !isBanded(item, method)).map(({ weight }) => weight.module?.weight),
  );
  const factors = sum(stagesOf(method), ({ factorizations = 0 }) => factorizations);
  const hessianShare = needsHessian({ ...method, allocator: undefined })
    ? 1 + 0.55 * Math.max(1, factors)
    : 0;
  const heldOut = target?.holdsOut ? Math.min(tokens / 4, Math.max(longest, MOST_HELD_OUT_TOKENS)) : 0;

  /** Beyond the weights themselves. */
  function atSite(readers: readonly Linear[], joinsStream: boolean, corrects = !!target): number {
    const { shape, tokenShare = 1 } = itemAt(readers, 0);
    const width = shape.columns;
    const rows = sum(readers, (reader) => reader.shape.rows);
    const { isAtInput } = driftWork(tokenShare * tokens, rows, width);
    const errorRows = !corrects ? 0 : joinsStream ? 2 * rows : isAtInput ? width : rows;
    const rounding = max(
      readers,
      ({ weight, shape: own }) =>
        COPIES_IN_ROUNDING * Math.min(area(own), unbanded.has(weight) ? Infinity : weightsInBand(own)),
    );
    const gathering = heldOut * (6 * width + errorRows) + COPIES_OF_SEQUENCE * longest * width;
    const statistics = hessianShare * width ** 2 + errorRows * width + heldOut * 2 * (width + errorRows);
    // A search for scales tries all the readers, and a basis comes from eigenvectors in F64.
    const transforming = Math.max(
      transforms.some(({ scale }) => scale) ? 7 * rows * width : 0,
      transforms.some(({ basisTransform }) => basisTransform) ? 3 * rows * width + 10 * width ** 2 : 0,
    );
    return Math.max(transforming, statistics + Math.max(gathering, rounding ?? 0));
  }

  function inBranch(branch: Branch): { peak: number; kept: number } {
    const { experts } = branch.mixer;
    const inPart = experts && Math.ceil(experts.count / EXPERT_PARTS);
    const sites = branch.sites.filter(({ expert }) => expert === undefined || expert < (inPart ?? 0));
    const all = weightsOf(sites.flatMap(({ readers }) => readers));
    const last = outputSiteOf(branch);
    const peaks = sites.map((site) => {
      const own = weightsOf(site.readers);
      // Before the last site every weight is loaded, and those that are done are held as values and as codes.
      const loaded = site === last && transforms.length === 0 ? own : all;
      const done = site === last ? own : all - weightsOf(last?.readers ?? []);
      const routed = site.expert === undefined ? 0 : 2 * tokens * (hiddenSize + site.width);
      return (
        loaded + (1 + AS_CODES) * done + routed + atSite(site.readers, joinsStreamDirectly(branch, site))
      );
    });
    return { peak: Math.max(...peaks), kept: all };
  }

  const branches = branchesOf(architecture).map(inBranch);
  const largestLayer =
    max(layers, (layer) =>
      weightsOf(layer.branches.flatMap(({ sites }) => sites.flatMap(({ readers }) => readers))),
    ) ?? 0;
  const roundsHead = items.some((item) => isQuantizedHead(item, architecture));
  const peak = Math.max(
    area(embedding.shape),
    roundsHead
      ? (1 + AS_CODES) * area(head.shape) + atSite([head], false, !!target && !isTied(architecture))
      : 0,
    ...branches.map((branch) => branch.peak + (tuning?.tuneLayer ? (2 + AS_CODES) * largestLayer : 0)),
    (tuning ?? transforms.some(({ modelTransform }) => modelTransform))
      ? COPIES_IN_TUNING * largestLayer + (tuning?.tuneLayer ? 0 : 4 * area(head.shape))
      : 0,
  );
  const widest =
    max(branchesOf(architecture), ({ sites }) =>
      max(sites, ({ width, expert }) => (expert === undefined ? width : 0)),
    ) ?? 0;
  const sides = (target ?? tuning?.tuneLayer) ? 2 : 1;
  const isShared = goesSideBySide(method);
  return {
    fixed: RUNNING_MEMORY + 4 * (peak + (tuning?.tune ? 2 * modelWork(architecture).all : 0)),
    streams: 4 * sides * tokens * ((tuning?.tuneLayer ? 4 : 3) * stateWidthOf(architecture) + widest),
    kept: isShared ? 4 * (max(branches, ({ kept }) => kept) ?? 0) : 0,
    streamsOfFollower: isShared ? 4 * tokens * 3 * stateWidthOf(architecture) : 0,
  };
}

function isBanded({ outline, split, gguf }: TensorPlan, method: Method): boolean {
  const format = outline?.parts[0]?.format;
  if (!format) return true;
  const maySplit = !!(
    gguf?.columnOrder ??
    method.allocator?.splits ??
    method.transforms.find(({ basisTransform }) => basisTransform)
  );
  return !maySplit && rowsAreIndependent({ format, split, residual: outline.residual }, method);
}

/** What some jobs that run together take of a budget. */
export interface CalibrationRoom {
  bytes: number;
  /** If the activations do not all fit: how much of them stays in memory, and how much lies on disk. */
  streamBytes?: number;
  spilledBytes: number;
}

export function fitCalibration(needs: readonly CalibrationMemory[], budget: number): CalibrationRoom {
  const most = (field: keyof CalibrationMemory): number => max(needs, (own) => own[field]) ?? 0;
  const followers = Math.max(0, needs.length - 1);
  const fixed = most('fixed') + (followers > 0 ? most('kept') : 0);
  const streams = most('streams') + followers * most('streamsOfFollower');
  const room = Math.max(0, budget - fixed);
  return {
    bytes: fixed + Math.min(streams, room),
    streamBytes: streams > room ? room : undefined,
    spilledBytes: Math.max(0, streams - room),
  };
}
