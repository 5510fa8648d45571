/** The figures beside the picture of a layer's input. */

import { CHANNEL_FIGURES, findOutliers, SAMPLED_TOKENS } from '../../analysis/activations';
import type { Tokenizer } from '../../model/text/tokenizer';
import type { InputReport } from '../../protocol/saliency';
import type { Absence } from '../../protocol/view';
import { type PassResult, inputOf } from '../cache/passes';

const MOST_LISTED = 50;

export async function reportInput(
  tokenizer: Tokenizer,
  pass: PassResult,
  tensor: string,
): Promise<InputReport | Absence> {
  const input = inputOf(pass, tensor);
  using channels = await pass.cache.load(`${input?.id} channels`);
  using peaks = await pass.cache.load(`${input?.id} peaks`);
  if (!input || !channels || !peaks)
    return { reason: 'No token of the calibration text reached this tensor as the input of a linear layer.' };

  const [figures, width] = [channels.toArray(), channels.shape.columns];
  const figure = (name: (typeof CHANNEL_FIGURES)[number], channel: number): number =>
    figures[CHANNEL_FIGURES.indexOf(name) * width + channel] ?? NaN;
  const { sequences } = pass.notes;
  const places = sequences.flatMap((ids, sequence) =>
    ids.map((id, position) => ({ sequence, position, id, previous: ids[position - 1] ?? id })),
  );
  return {
    tokens: input.tokens,
    pieces: pass.cache.matrix(`${input.id} sample`)
      ? tokenizer.pieces(sequences[0]?.slice(0, SAMPLED_TOKENS) ?? [])
      : [],
    outlierChannels: findOutliers(figures.subarray(0, width))
      .slice(0, MOST_LISTED)
      .map(({ index: channel, ratio }) => ({
        channel,
        ratio,
        max: figure('max', channel),
        mean: figure('mean', channel),
        rms: Math.sqrt(figure('meanSquare', channel)),
        kurtosis: figure('kurtosis', channel),
      })),
    outlierTokens: findOutliers(peaks.toArray())
      .slice(0, MOST_LISTED)
      .flatMap(({ index, ratio }) => {
        const place = places[index];
        return place
          ? {
              sequence: place.sequence,
              position: place.position,
              piece: tokenizer.piece(place.previous, place.id),
              ratio,
            }
          : [];
      }),
  };
}
