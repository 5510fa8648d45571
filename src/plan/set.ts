/** What the members of a job come to together. A job with one result is a set of one. */

import path from 'node:path';

import { sum } from 'd3-array';

import { countParameters } from '../loading/model';
import { runnable } from '../loading/network';
import { outputSequencesOf } from '../methods/stages';
import { stateWidthOf } from '../model/architecture';
import { countTokens } from '../model/stream';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import { givenIn } from './budget';
import { fitCalibration } from './calibration-memory';
import type { JobPlan, OpenJob } from './job';
import { memoryBudget } from './machine';
import { outputFisherSize, scoringPass } from './memory';
import type { JobWork } from './work';

/** Scores and the importance pass are made once, and the first calibration does some of the others' work. */
export function workOfSet(jobs: readonly OpenJob[]): Omit<JobWork, 'following'> {
  const works = jobs.map(({ work }) => work);
  const [first, ...others] = works.filter(({ calibration }) => calibration > 0);
  return {
    scoring: Math.max(...works.map(({ scoring }) => scoring)),
    importance: Math.max(...works.map(({ importance }) => importance)),
    calibration: (first?.calibration ?? 0) + sum(others, ({ following }) => following),
    rounding: sum(works, ({ rounding }) => rounding),
  };
}

export interface SetRoom {
  memoryBytes: number;
  /** If calibration's activations do not all fit: how much of them stays in memory. */
  streamBytes?: number;
  /** What the job writes to the cache folder: passes, savepoints and spilled activations. */
  cacheBytes: number;
}

/** All the members keep their savepoints until they are written. */
export function roomOfSet(jobs: readonly JobPlan[]): SetRoom {
  const needs = jobs.flatMap(({ calibrationNeeds }) => calibrationNeeds ?? []);
  const { bytes, streamBytes, spilledBytes } = fitCalibration(needs, memoryBudget(itemAt(jobs, 0).settings));
  return {
    memoryBytes: Math.max(bytes, ...jobs.map(({ plan }) => plan.memoryBytes)),
    streamBytes,
    cacheBytes:
      Math.max(...jobs.map(passBytes)) +
      Math.max(...jobs.map(outputFisherBytes)) +
      sum(jobs, savepointBytes) +
      spilledBytes,
  };
}

/** A whole Fisher or gradient is F32. Its sums take next to nothing. */
function passBytes({ model, scheme, text }: JobPlan): number {
  if (!scheme.scoresFirst || !text || scoringPass(scheme.method, text.sequences).study) return 0;
  return 4 * countParameters(model.weights);
}

const outputFisherBytes = ({ model, scheme, text }: JobPlan): number =>
  text && outputSequencesOf(scheme.method) > 0
    ? 4 * outputFisherSize(runnable(model).architecture.layers)
    : 0;

/** Beside its code, a weight saves its share of F32 scales and offsets, and of their own codes. */
const MOST_BITS_OF_SCALES = 6;

/** The calibrated weights, and the residual stream of both models: twice, while a new one replaces the last. */
function savepointBytes({ model, scheme, text, items, output }: JobPlan): number {
  if (scheme.calibration !== 'sequential' || !text) return 0;
  const { architecture } = runnable(model);
  const { head } = architecture;
  const saved = items.filter(({ weight }) => weight.role ?? weight.module?.weight === head.weight);
  const { bytes, parameters } = givenIn({ items: saved, output });
  // Tuning the whole model also keeps the weights that a transform has changed, in F32.
  const { tuning, transforms } = scheme.method;
  const unrounded = tuning?.tune && transforms.length > 0 ? 4 * parameters : 0;
  const stream = 4 * countTokens(text.sequences) * stateWidthOf(architecture);
  return bytes + (parameters * MOST_BITS_OF_SCALES) / 8 + unrounded + 4 * stream;
}

/** A problem that all members have is told once, and any other under its member's name. */
export function problemsOfSet(members: readonly { out: string; problems: Problem[] }[]): Problem[] {
  const isCommon = ({ message }: Problem): boolean =>
    members.every(({ problems }) => problems.some((own) => own.message === message));
  const names = members.map(({ out }) => path.basename(out));
  const namesDiffer = new Set(names).size === names.length;
  const particular = members.flatMap(({ out, problems }, index) =>
    problems
      .filter((problem) => !isCommon(problem))
      .map((problem) =>
        problem.message.includes(out)
          ? problem
          : { ...problem, message: `${namesDiffer ? itemAt(names, index) : out}: ${problem.message}` },
      ),
  );
  return [...itemAt(members, 0).problems.filter(isCommon), ...particular];
}
