/** Ways to choose the next token. */

import { topColumns } from '../../tensor/algebra';
import { Tensor } from '../../tensor/tensor';

/** From one row of logits to a token. It is called within a scope. Prompts and steps count from zero. */
export type ChooseToken = (logits: Tensor, place: { prompt: number; step: number }) => number;

/** Of equals, the lowest id. */
export const greedy: ChooseToken = (logits) => topColumns(logits, 1).reduce('first');

/** Draws from softmax(logits / temperature), by the Gumbel-max trick. A prompt's draws do not depend on the others. */
export function sampling(temperature: number, seed: number): ChooseToken {
  if (temperature === 0) return greedy;
  return (logits, place) => {
    const own = [seed, place.prompt, place.step].reduce(mix, 0);
    const noise = Tensor.uniform(logits.shape, own).map('gumbel');
    return greedy(logits.divide(temperature).add(noise), place);
  };
}

function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ (value + 1), 0x9e3779b1);
  return (product ^ (product >>> 15)) >>> 0;
}
