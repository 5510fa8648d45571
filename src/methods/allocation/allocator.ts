/** An allocator chooses formats in two steps: it scores the weights by running the model, and then solves for a budget, which is quick. */

import { groups } from 'd3-array';

import type { CalibrationPass } from '../../analysis/metrics';
import type { Format } from '../../formats/format';
import type { Along, FormatChoice } from '../../formats/split';
import type { Network, RunControl, Sequence } from '../../model/stream';
import type { Shape } from '../../protocol/geometry';
import { ascending } from '../../tensor/algebra';
import type { Tensor } from '../../tensor/tensor';
import { type Method, option, type Stage } from '../stages';

/** A weight that is to be given its bits. */
export interface AllocationTarget {
  /** Of the parameter. */
  name: string;
  shape: Shape;
  /** An embedding or a head has none. */
  layer?: number;
  /** Equal for weights that read the same input. */
  input: string;
  /** Equal for weights that must get the same format. They have the same menu. */
  group?: string;
  /** For a weight that is never run, as in a draft layer: one like it, whose score it borrows. */
  standIn?: string;
  /** What it would get with no allocator. */
  format: Format;
  /** Narrowest first. */
  menu: Format[];
}

/** It must survive JSON. */
export interface Score {
  along: Along;
  /** For each row or column, or one number for the whole weight. */
  saliency: number[];
}

export type Scores<Own = Score> = Partial<Record<string, Own>>;

/** What any model offers, even one that cannot be run. */
export interface WeightContext extends RunControl {
  targets: readonly AllocationTarget[];
  /** The result is the caller's to free. */
  load: Network['load'];
}

export interface ScoringContext extends WeightContext {
  network: Network;
  sequences: readonly Sequence[];
  memoryBytes: number;
  /** Runs the model, unless that is cached. It gives a weight's Fisher or gradient, or its input's figures or Hessian. */
  study: (
    study: CalibrationPass,
    sequences?: Sequence[],
  ) => Promise<(parameter: string) => Promise<Tensor | undefined>>;
}

export interface AllocationProblem {
  targets: readonly AllocationTarget[];
  /** In bytes, as is the budget. */
  price(target: AllocationTarget, choice: FormatChoice): number;
  budget?: number;
}

export interface Allocator<Own extends Score = Score> extends Stage {
  /** The usual menu, around a main format and its width. */
  menu(format: string, width: number): (string | undefined)[];
  /** How many formats the menu must have, if that is fixed. */
  takes?: number;
  /** Along what it gives one weight several formats, and whether it can score the embedding and the head. */
  splits?: Along;
  coversTables?: boolean;
  /** The one pass that it runs, if it needs no other. */
  study?: CalibrationPass;
  /** Whether it factorizes and inverts whole Hessians, which takes several times their memory. */
  invertsHessians?: boolean;
  /** The options that the scores depend on. */
  basis?: unknown;
  /** Itself as it should be among these other stages, if its scores depend on them. */
  among?(method: Method): Allocator<Own>;
  score(context: ScoringContext): Promise<Scores<Own>>;
  /** Set if it does not run the model, and then the same as `score`. */
  weigh?(context: WeightContext): Promise<Scores<Own>>;
  /** A choice for each target; if the budget is too small, the cheapest. A target with no score is an ordinary one. */
  solve(scores: Scores<Own>, problem: AllocationProblem): FormatChoice[];
}

/** The indices of the targets in each group. */
export const groupsOf = (targets: readonly AllocationTarget[]): number[][] =>
  groups(targets.keys(), (index) => targets[index]?.group ?? index).map(([, members]) => members);

export const totalPrice = (problem: AllocationProblem, choices: readonly FormatChoice[]): number =>
  problem.targets.reduce(
    (sum, target, index) => sum + problem.price(target, choices[index] ?? target.format),
    0,
  );

/** For a rule that has no setting of its own to fall back on: what the main format would take. */
export const budgetOf = (problem: AllocationProblem): number => problem.budget ?? totalPrice(problem, []);

/** For a rule whose `setting` is bisected if there is a budget. */
export const settledByBudget =
  (setting: string): Stage['ignores'] =>
  ({ hasBudget }) => [hasBudget && { options: [setting], reason: 'the budget settles that' }];

const HALVINGS = 14;

/** For a rule that spends more as one setting rises: the highest setting within the budget. */
export function bisectBudget(
  problem: AllocationProblem,
  [least, usual, most]: [number, number, number],
  choicesAt: (setting: number) => FormatChoice[],
): FormatChoice[] {
  const { budget } = problem;
  if (budget === undefined) return choicesAt(usual);
  const fits = (setting: number): boolean => totalPrice(problem, choicesAt(setting)) <= budget;
  let [low, high] = [fits(most) ? most : least, most];
  for (let halving = 0; halving < HALVINGS && low < most; halving++) {
    const middle = (low + high) / 2;
    [low, high] = fits(middle) ? [middle, high] : [low, middle];
  }
  return choicesAt(low);
}

/** How many values are less than each. Equals rank by their index. */
export const ranksOf = (values: ArrayLike<number>): Uint32Array => {
  const ranks = new Uint32Array(values.length);
  ascending(values).forEach((index, rank) => (ranks[index] = rank));
  return ranks;
};

export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export const sequencesOption = (usual: number): ReturnType<typeof option.count> =>
  option.count(usual, 1, 1e6, 'How many of the calibration sequences it scores on');
