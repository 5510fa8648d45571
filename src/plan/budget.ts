/** Holds an allocator to a budget, as the files will count it: with headers, padding and whatever it does not decide. */

import { countParameters, type Model } from '../loading/model';
import {
  type AllocationProblem,
  type Allocator,
  type Scores,
  sum,
  totalPrice,
} from '../methods/allocation/allocator';
import type { Scheme } from '../methods/recipes/scheme';
import { badUsage } from '../protocol/errors';
import type { Footprint } from '../protocol/fit';
import type { Problem } from '../protocol/inspection';
import { itemAt } from '../protocol/lists';
import { bytesIn, formatBytes, formatPercent } from '../protocol/wording';
import { writerFor } from '../runtimes';
import type { Output, TensorPlan, Writer } from '../runtimes/writer';
import { footprintOf, memoryModelOf, pricesFor, runtimeServing } from './fit';
import { explainExpansion, explainMisfit, explainSpare } from './fit-advice';
import { allocationTargets, withFormatChoice } from './targets';

/** The headers grow and shrink with the choices, so a budget is met in a few rounds. */
const ROUNDS = 5;
const MOST_ROUNDS = 12;
const NEAR_ENOUGH = 0.01;

export interface SizedPlan {
  items: TensorPlan[];
  writer: Writer;
  output: Output;
}

export async function sizeUp(model: Model, scheme: Scheme, items: TensorPlan[]): Promise<SizedPlan> {
  const writer = writerFor(model, items, scheme);
  return { items, writer, output: await writer.plan(model, items, scheme) };
}

/** What `bits` is counted over: the tensors that are given a format, which also pay for those that the method adds. */
export function givenIn({ items, output }: Omit<SizedPlan, 'writer'>): { bytes: number; parameters: number } {
  const given = items.filter(({ kept, weight }) => !kept || weight.isAdded);
  return {
    bytes: sum(given.map((item) => output.bytesOf(item))),
    parameters: countParameters(given.flatMap(({ weight }) => (weight.isAdded ? [] : weight))),
  };
}

interface Budget {
  limit: number;
  spentBy(sized: SizedPlan): number;
  /** What to say of the smallest result if it is over the limit, and of the final one if it is well under. */
  whenOver(smallest: SizedPlan): string;
  whenUnder(sized: SizedPlan): string;
  /** The same if no budget would buy more, which a dry run knows too. */
  whenLargest?(largest: SizedPlan): string;
}

function budgetIn(model: Model, scheme: Scheme, flat: SizedPlan): Budget | undefined {
  const { bits, size, fit } = scheme.recipe;
  const { parameters } = givenIn(flat);
  if (bits !== undefined)
    return plainBudget(
      model,
      Math.floor((bits * parameters) / 8),
      (sized) => givenIn(sized).bytes,
      (bytes) => `${Math.ceil((8000 * bytes) / parameters) / 1000} bits per weight`,
    );
  if (size !== undefined)
    return plainBudget(
      model,
      bytesIn(size),
      ({ output }) => output.bytes,
      (bytes) => `${bytes} bytes (${formatBytes(bytes)})`,
    );
  if (fit === undefined) return undefined;
  const footprint = (sized: SizedPlan): Footprint => footprintOf(model, scheme, sized);
  if (memoryModelOf(runtimeServing(scheme)).expandsWeights)
    throw badUsage(explainExpansion(model, footprint(flat)));
  const { kvBytes, bufferBytes } = footprint(flat);
  return {
    ...plainBudget(
      model,
      bytesIn(fit) - kvBytes - bufferBytes,
      (sized) => footprint(sized).weightBytes,
      formatBytes,
    ),
    whenOver: (smallest) => explainMisfit(model, scheme, footprint(smallest)),
    whenLargest: (largest) => explainSpare(model, scheme, footprint(largest)),
  };
}

/** `describe` gives bytes in the user's own unit, rounded up. */
const plainBudget = (
  { path }: Model,
  limit: number,
  spentBy: Budget['spentBy'],
  describe: (bytes: number) => string,
): Budget => ({
  limit,
  spentBy,
  whenOver: (smallest) =>
    `${path} cannot meet the budget with these formats: the smallest possible is ${describe(spentBy(smallest))}. Raise the budget, or allow narrower formats.`,
  whenUnder: (sized) =>
    `The formats on offer bring ${path} to ${describe(spentBy(sized))}, which leaves ${formatPercent(1 - spentBy(sized) / limit)} of the budget unspent.`,
});

type Attempt = (budget?: number) => Promise<SizedPlan & { price: number }>;

/** Lets the allocator spend so many bytes on its targets, and sizes up the result. */
function attempts(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  flat: SizedPlan,
  scores?: Scores,
): { attempt: Attempt; flatPrice: number } {
  const targets = allocationTargets(model, scheme, allocator, flat.items);
  const problem: AllocationProblem = { targets, price: pricesFor(model, scheme) };
  const note = scores ? undefined : 'its format is chosen once the model has been scored';
  const attempt: Attempt = async (budget) => {
    const choices = allocator.solve(scores ?? {}, { ...problem, budget });
    const chosen = new Map(
      targets.map(({ item }, index) => [item, { ...withFormatChoice(item, itemAt(choices, index)), note }]),
    );
    const items = flat.items.map((item) => chosen.get(item) ?? item);
    return { ...(await sizeUp(model, scheme, items)), price: totalPrice(problem, choices) };
  };
  return { attempt, flatPrice: totalPrice(problem, []) };
}

/** Every target in its narrowest format, which needs no scores, and an error if even that is over the budget. */
export async function smallestAllocation(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  flat: SizedPlan,
): Promise<SizedPlan & { problems: Problem[] }> {
  const smallest = await attempts(model, scheme, allocator, flat).attempt(0);
  const budget = budgetIn(model, scheme, flat);
  return {
    ...smallest,
    problems: budget ? budgetProblems(budget, smallest, false) : [],
  };
}

/** Without scores, every tensor counts as ordinary: the size is then near the final one, and the choices mean nothing. */
export async function allocate(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  flat: SizedPlan,
  scores?: Scores,
): Promise<SizedPlan & { problems: Problem[] }> {
  const { attempt, flatPrice } = attempts(model, scheme, allocator, flat, scores);
  const budget = budgetIn(model, scheme, flat);
  if (!budget) return { ...(await attempt()), problems: [] };

  let best: Awaited<ReturnType<Attempt>> | undefined;
  let allowed = budget.limit - (budget.spentBy(flat) - flatPrice);
  for (let round = 1; round <= MOST_ROUNDS; round++) {
    const sized = await attempt(allowed);
    const spare = budget.limit - budget.spentBy(sized);
    if (spare >= 0 && (!best || budget.spentBy(sized) > budget.spentBy(best))) best = sized;
    if (best && (round >= ROUNDS || budget.spentBy(best) > (1 - NEAR_ENOUGH / 10) * budget.limit)) break;
    if (spare < 0 && sized.price > allowed) break;
    allowed = sized.price + spare;
  }
  const sized = best ?? (await attempt(0));
  if (budget.whenLargest && isWellUnder(budget, sized) && (await attempt(2 * allowed)).price <= sized.price)
    return { ...sized, problems: [{ severity: 'warning', message: budget.whenLargest(sized) }] };
  return { ...sized, problems: budgetProblems(budget, sized, !!scores) };
}

const isWellUnder = (budget: Budget, sized: SizedPlan): boolean =>
  budget.spentBy(sized) < (1 - NEAR_ENOUGH) * budget.limit;

function budgetProblems(budget: Budget, sized: SizedPlan, isFinal: boolean): Problem[] {
  if (budget.spentBy(sized) > budget.limit) return [{ severity: 'error', message: budget.whenOver(sized) }];
  return isFinal && isWellUnder(budget, sized)
    ? [{ severity: 'warning', message: budget.whenUnder(sized) }]
    : [];
}
