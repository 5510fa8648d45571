/** What to tell someone whose model does not fit their memory, or fits with room to spare. */

import { least } from 'd3-array';

import { architectureOf, type Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import type { Footprint } from '../protocol/fit';
import type { Problem } from '../protocol/inspection';
import { formatBytes, plural } from '../protocol/wording';
import { overheadOf, runtimeServing, withWeights } from './fit';

/** Contexts are suggested in multiples of this. */
const CONTEXT_STEP = 256;

/** The same weights and memory, with another cache. */
type Variant = (context: number, kvType: string) => Footprint;

const variantsOf =
  (model: Model, scheme: Scheme, { weightBytes, limitBytes }: Footprint): Variant =>
  (context, kvType) =>
    withWeights(
      overheadOf(architectureOf(model), runtimeServing(scheme), { context, kvType }),
      weightBytes,
      limitBytes,
    );

const fits = ({ totalBytes, limitBytes = Infinity }: Footprint): boolean => totalBytes <= limitBytes;

/** 0 if none fits. */
function longestContext(variant: Variant, kvType: string, most: number): number {
  if (fits(variant(most, kvType))) return most;
  let fitting = 0;
  let failing = Math.ceil(most / CONTEXT_STEP);
  while (failing - fitting > 1) {
    const middle = Math.floor((fitting + failing) / 2);
    if (fits(variant(middle * CONTEXT_STEP, kvType))) fitting = middle;
    else failing = middle;
  }
  return fitting * CONTEXT_STEP;
}

/** As an option takes it, and rounded up to three digits so that it does suffice. */
function sizeAtLeast(bytes: number): string {
  const step = 10 ** (Math.floor(Math.log10(bytes)) - 2);
  const rounded = Math.ceil(bytes / step) * step;
  return rounded >= 1e9 ? `${rounded / 1e9}GB` : `${rounded / 1e6}MB`;
}

/** `smallest` has the narrowest formats on offer. */
export function explainMisfit(model: Model, scheme: Scheme, smallest: Footprint): string {
  const { runtime, context, kvType, kvTypes, weightBytes, kvBytes, bufferBytes, totalBytes } = smallest;
  const variant = variantsOf(model, scheme, smallest);
  const longest = longestContext(variant, kvType, context);
  const widestThatFits = least(
    kvTypes.map((other) => variant(context, other)).filter(fits),
    (other) => -other.kvBytes,
  );
  const ways = [
    `--fit ${sizeAtLeast(totalBytes)}`,
    longest > 0 && `--context ${longest}`,
    widestThatFits && `--kv-type ${widestThatFits.kvType}`,
  ].filter(Boolean);
  return [
    `${model.path} does not fit ${formatBytes(smallest.limitBytes ?? 0)} in ${runtime}.`,
    `In the narrowest formats on offer its weights take ${formatBytes(weightBytes)},`,
    `the KV cache takes ${formatBytes(kvBytes)} for ${plural(context, 'token')} in ${kvType},`,
    `and the buffers take ${formatBytes(bufferBytes)}.`,
    `It would just fit with ${ways.join(', or with ')}.`,
    longest === 0 && 'No context is short enough.',
  ]
    .filter(Boolean)
    .join(' ');
}

export const explainExpansion = ({ path }: Model, { runtime, context, totalBytes }: Footprint): string =>
  `${runtime} expands quantized weights to 16 bits as it first runs them, so in any format ${path} takes about ${formatBytes(totalBytes)} there with ${plural(context, 'token')}. Fit it to another runtime, or give a size or a format.`;

export function contextProblems(model: Model, { context }: Footprint): Problem[] {
  const { maxPositions } = architectureOf(model);
  const message = `${model.path} was made for ${plural(maxPositions, 'token')}, and the context is ${plural(context, 'token')}. The cache is counted for all of them.`;
  return context > maxPositions ? [{ severity: 'warning', message }] : [];
}

/** `largest` has the widest formats on offer. */
export function explainSpare(model: Model, scheme: Scheme, largest: Footprint): string {
  const { context, kvType, weightBytes, spareBytes = 0, limitBytes = 0 } = largest;
  const { maxPositions } = architectureOf(model);
  const longest = longestContext(variantsOf(model, scheme, largest), kvType, maxPositions);
  return [
    `The largest useful weights of ${model.path} take ${formatBytes(weightBytes)},`,
    `which leaves ${formatBytes(spareBytes)} of ${formatBytes(limitBytes)} unspent.`,
    longest > context && `There is room for a context of ${plural(longest, 'token')}.`,
  ]
    .filter(Boolean)
    .join(' ');
}
