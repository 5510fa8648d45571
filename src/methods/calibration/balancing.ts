/** Runs the transforms that scale channels on one unit, before any of its weights is rounded. */

import { fromBasis, toBasis } from '../../formats/basis';
import type { Format } from '../../formats/format';
import { Decoder } from '../../model/forward';
import { weightOf } from '../../model/stages';
import type { Unit } from '../../model/units';
import { pause } from '../../tensor/matrix';
import { owning, scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import { COLUMN, type Tensor } from '../../tensor/tensor';
import { simulateRounding } from '../activations';
import { roundPlainly } from '../pipeline';
import type { Opening, Transform } from '../stages';
import { innerFold, outerFold } from '../transforms/folding';
import type { Block } from './block';
import type { Pair } from './evidence';
import { drawScaling } from './pictures';

/** Enough to choose one number by. */
const SAMPLED_TOKENS = 512;

/** The inputs are divided in place by whatever is folded into their norm. */
export async function balance(block: Block, unit: Unit, inputs: Pair[], transform: Transform): Promise<void> {
  const { architecture, original, job } = block;
  const sites = [
    {
      isInner: true,
      modules: [unit.output],
      fold: innerFold(architecture, unit),
      see: (x: Tensor) => original.expand(unit, x),
    },
    { isInner: false, modules: unit.inputs, fold: outerFold(architecture, unit), see: (x: Tensor) => x },
  ];
  for (const { isInner, modules, fold, see } of inputs.length > 0 ? sites : []) {
    const names = modules.map(weightOf);
    if (isInner && !transform.scalesInner) continue;
    if (typeof fold === 'string') {
      for (const name of names) job.journal.note(name, `it was not scaled: ${fold}`);
      continue;
    }
    using magnitudes = await measure(inputs, see, block);
    using scales = scoped(() => {
      const weights = names.flatMap((name) => block.parameters.get(name) ?? []);
      const name = names.find((own) => own === job.journal.specimen?.name) ?? names[0] ?? '';
      const opening: Opening = {
        name,
        weights,
        magnitudes,
        tie: fold.tie,
        lossUnder: judge(block, unit, names, inputs),
        journal: job.journal,
      };
      const chosen = transform.scale?.(opening);
      if (chosen && job.journal.specimen?.name === name) drawScaling(opening, chosen);
      return chosen;
    });
    if (!scales) continue;
    for (const [name, value] of scoped(() => fold.changes(block.parameters, scales)))
      block.replace(name, value);
    for (const pair of isInner ? [] : inputs) {
      using before = owning({ ...pair });
      Object.assign(pair, {
        quantized: before.quantized.divide(scales),
        original: before.original?.divide(scales),
      });
    }
  }
}

async function measure(
  inputs: readonly Pair[],
  see: (x: Tensor) => Tensor,
  { job }: Block,
): Promise<Opening['magnitudes'] & Disposable> {
  using sums = new Sums();
  const tokens = inputs.reduce((sum, { quantized }) => sum + quantized.shape.rows, 0);
  for (const { quantized } of inputs) {
    await pause(job.signal);
    scoped(() => {
      const magnitudes = see(quantized).abs();
      sums.add('mean', magnitudes.pool(COLUMN, 'sum').divide(tokens));
      sums.add('peak', magnitudes.pool(COLUMN, 'max'), 'max');
    });
  }
  const [mean, peak] = [sums.take('mean'), sums.take('peak')];
  if (!mean || !peak) throw new Error('There are no inputs to measure.');
  return owning({ mean, peak });
}

/** Call it within a scope. */
function judge(
  { architecture, parameters, original, job }: Block,
  unit: Unit,
  names: string[],
  inputs: readonly Pair[],
): Opening['lossUnder'] {
  const isInner = names.includes(weightOf(unit.output));
  let tokens = 0;
  const sample = inputs
    .filter(({ quantized }) => (tokens += quantized.shape.rows) - quantized.shape.rows < SAMPLED_TOKENS)
    .map(({ quantized }) => (isInner ? original.expand(unit, quantized) : quantized));
  const run = (decoder: Decoder, x: Tensor): Tensor =>
    decoder.contract(unit, isInner ? x : decoder.expand(unit, x));
  const expected = sample.map((x) => run(original, x));
  return (scales) => {
    const trial = new Map(parameters);
    for (const name of names) {
      const [weights, destiny] = [parameters.get(name)?.multiply(scales), job.destinies.get(name)];
      if (weights && destiny)
        trial.set(
          name,
          fromBasis(
            roundQuickly(toBasis(weights, destiny.rotations), destiny.format),
            destiny.rotations,
          ).divide(scales),
        );
    }
    const decoder = new Decoder(architecture, trial);
    return sample.reduce(
      (sum, x, index) =>
        sum +
        run(decoder, x)
          .subtract(expected[index] ?? 0)
          .reduce('norm') **
          2,
      0,
    );
  };
}

/** With no search for scales, which a trial cannot afford. */
const roundQuickly = (weights: Tensor, format: Format): Tensor =>
  format.family ? roundPlainly(weights, format) : simulateRounding(weights, { format });
