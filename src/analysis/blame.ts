/** The KL that comes of changing only some weights, measured by running the model. */

import { type Layer, layerModules } from '../model/architecture';
import {
  costOf,
  costs,
  embed,
  finalStates,
  type Network,
  type RunControl,
  runLayers,
  type Sequence,
} from '../model/stream';
import type { Tensor } from '../tensor/tensor';
import { scoreTokens, summarizeScores } from './divergence';

export interface Ablation {
  name: string;
  layer: Layer;
  /** The network with this ablation's weights changed, and no others. */
  network: Network;
}

export function blameCost({ architecture }: Network, ablations: readonly Ablation[], tokens: number): number {
  const { layers, head } = costs(architecture);
  const from = (layer: Layer): number =>
    costOf(architecture.layers.slice(architecture.layers.indexOf(layer)).flatMap(layerModules));
  return tokens * ablations.reduce((sum, { layer }) => sum + from(layer) + 2 * head, 2 * layers);
}

/** The layers before an ablation's are unchanged, so its run starts from the original's states there. */
export async function measureBlame<Own extends Ablation>(
  network: Network,
  ablations: readonly Own[],
  sequences: readonly Sequence[],
  pace: RunControl,
  deliver: (ablation: Own, kl: number, klError: number) => void,
): Promise<void> {
  const { layers } = network.architecture;
  using finals = await finalStates(network, sequences, pace);
  using embedded = await embed(network, sequences, pace);
  const afterLayer = async (layer: Layer, inputs: readonly Tensor[]): Promise<void> => {
    for (const ablation of ablations.filter((own) => own.layer === layer)) {
      using changed = await runLayers(ablation.network, inputs, {
        ...pace,
        layers: layers.slice(layers.indexOf(layer)),
      });
      const scores = await scoreTokens(
        { network, finals },
        { network: ablation.network, finals: changed },
        sequences,
        pace,
      );
      const { kl, klError } = summarizeScores(scores, sequences);
      deliver(ablation, kl, klError);
    }
  };
  (await runLayers(network, embedded, { ...pace, afterLayer }))[Symbol.dispose]();
}
