/** From "SignRoundV2: Closing the Performance Gap in Extremely Low-Bit Post-Training Quantization for LLMs". */

import type { Format } from '../../formats/format';
import { atWidth, nameFormat } from '../../formats/names';
import type { Network } from '../../model/stream';
import { matmul, OVER_ROWS } from '../../tensor/algebra';
import { scoped } from '../../tensor/scope';
import { Sums } from '../../tensor/sums';
import type { Tensor } from '../../tensor/tensor';
import { rtnValues } from '../pipeline';
import { declare, option } from '../stages';
import {
  type AllocationTarget,
  type Allocator,
  type Score,
  type Scores,
  type ScoringContext,
  sequencesOption,
} from './allocator';
import { onFirst, roundedNetwork, tapGradients } from './effects';
import { bitsOf, chooseByLoss, type Losses, lossIn } from './losses';

const WIDTHS = [2, 3, 4, 5, 6, 8];

/** A weight's input and the gradient at its output give the magnitude of its own gradient. */
const gradientMagnitudes = (x: Tensor, gradient: Tensor): Tensor => matmul(gradient, x, OVER_ROWS).abs();

/**
 * Adds Σ |gradient| |error| for some formats of each target, under the key `NAME FORMAT`. The gradients are those of
 * `network`. Only their magnitudes are held, for one layer, so the memory does not grow with the menu.
 */
async function addLosses(
  losses: Map<string, number>,
  context: ScoringContext,
  network: Network,
  formatsOf: (target: AllocationTarget) => Format[],
): Promise<void> {
  const targets = new Map(context.targets.map((target) => [target.name, target]));
  using magnitudes = new Sums();
  const weighErrors = async (): Promise<void> => {
    for (const [name, magnitude] of magnitudes.drain()) {
      const target = targets.get(name);
      using weights = await context.network.load(name);
      for (const format of target ? formatsOf(target) : []) {
        const key = `${name} ${nameFormat(format)}`;
        const loss = scoped(() =>
          rtnValues(weights, format).subtract(weights).abs().multiply(magnitude).reduce('sum'),
        );
        losses.set(key, (losses.get(key) ?? 0) + loss / context.sequences.length);
      }
    }
  };
  await tapGradients(context, network, async () => {
    await weighErrors();
    return {
      see: (weight, x, gradient) =>
        targets.has(weight) && magnitudes.add(weight, gradientMagnitudes(x, gradient)),
      [Symbol.dispose]: () => undefined,
    };
  });
  await weighErrors();
}

export const deltaloss = declare(
  'deltaloss',
  'A format for each tensor, by the magnitude of gradient times error.',
  {
    sequences: sequencesOption(8),
    gradients: option.choice(
      ['main', 'each', 'original'],
      'Of the model rounded to its main format; of the model rounded to each format in turn, as in the paper; or of the original',
    ),
  },
  ({ sequences, gradients }): Allocator<Score & Losses> => ({
    cost: {
      sequences: (gradients === 'each' ? WIDTHS.length : 1) * 3.8 * sequences,
      tokens: 200 * WIDTHS.length,
    },
    basis: [sequences, gradients],
    menu: (format) => WIDTHS.map((width) => atWidth(format, width)),
    async score(given) {
      const context = onFirst(given, sequences);
      const found = new Map<string, number>();
      if (gradients === 'each') {
        for (const name of new Set(context.targets.flatMap(({ menu }) => menu.map(nameFormat)))) {
          const named = ({ menu }: AllocationTarget): Format[] =>
            menu.filter((format) => nameFormat(format) === name);
          await addLosses(
            found,
            context,
            roundedNetwork(context, (target) => named(target)[0]),
            named,
          );
        }
      } else {
        const network =
          gradients === 'main' ? roundedNetwork(context, ({ format }) => format) : context.network;
        await addLosses(found, context, network, ({ menu }) => menu);
      }

      const scores: Scores<Score & Losses> = {};
      for (const { name, format, menu, shape } of context.targets) {
        const losses = menu.flatMap((own): Losses['losses'] => {
          const loss = found.get(`${name} ${nameFormat(own)}`);
          return loss === undefined ? [] : [[nameFormat(own), bitsOf(own, shape), loss]];
        });
        if (losses.length > 0)
          scores[name] = { along: 'rows', saliency: [lossIn({ losses }, format, shape)], losses };
      }
      return scores;
    },
    solve: chooseByLoss,
  }),
);
