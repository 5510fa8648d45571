/** An allocator's scores, made once for a model and a text. They hold for any budget and any pins. */

import type { CalibrationPass } from '../../analysis/metrics';
import { modelWork } from '../../analysis/work';
import { plainDtype } from '../../checkpoint/containers/dtypes';
import { type Model, weightNamed } from '../../loading/model';
import type { Runnable } from '../../loading/network';
import { plainIds, type Text } from '../../loading/text';
import type { Allocator, Scores } from '../../methods/allocation/allocator';
import type { Scheme } from '../../methods/recipes/scheme';
import { type Stage, workOfStage } from '../../methods/stages';
import type { RunControl } from '../../model/stream';
import { assignFormats } from '../../plan/assign';
import { spareMemory } from '../../plan/memory';
import { allocationTargets, menuOf } from '../../plan/targets';
import type { EngineSettings } from '../../protocol/engine';
import { area } from '../../protocol/geometry';
import { Tensor } from '../../tensor/tensor';
import { digestOf } from '../cache/digest';
import { inputOf, type PassNotes, type PassRequest, runPass } from '../cache/passes';
import { type Cached, keyOf, remember } from '../cache/store';
import { loadFinite } from '../quantize/rounding';

type Signalled = RunControl & { signal: AbortSignal };

export interface ScoreNotes extends PassNotes {
  scores: Scores;
}

/** Passes of inputs file their results under the input. */
const FIELDS: Partial<Record<CalibrationPass, string>> = {
  activations: 'channels',
  hessian: 'hessian',
  compensation: 'left',
};

/** A weight's Fisher or gradient, or its input's figures or Hessian. The result is the caller's to free. */
export async function openPass(
  request: PassRequest,
  pace: Signalled,
): Promise<(parameter: string) => Promise<Tensor | undefined>> {
  const pass = await runPass(request, pace);
  const field = FIELDS[request.study];
  return (parameter) => {
    const name = request.network.parameters.get(parameter)?.name ?? parameter;
    return pass.cache.load(field ? `${inputOf(pass, name)?.id} ${field}` : name);
  };
}

/** All of a recipe that the scores depend on, but for the contents of the model and the text. */
export const scoringBasis = (scheme: Scheme, allocator: Allocator): unknown[] => [
  allocator.basis,
  ...menuBasis(scheme, allocator),
];

/** What says which formats are scored. Scores that share it can stand in for each other. */
export function menuBasis(scheme: Scheme, allocator: Allocator): unknown[] {
  const { names, outputKind, format, recipe, preset } = scheme;
  const name = names.get(allocator) ?? 'fisher';
  // Fisher's table covers the whole menu, and that of a GGUF is the same whichever mix it starts from.
  const suitsAnyMix = name === 'fisher' && outputKind === 'gguf' && !plainDtype(format);
  return [
    name,
    outputKind,
    suitsAnyMix || format,
    menuOf(scheme, allocator),
    recipe.pure,
    recipe.skipUnfit,
    !!preset.adapt,
  ];
}

export const scoringCost = (stage: Stage, network: Runnable, { sequences }: Text): number =>
  workOfStage(stage, sequences, modelWork(network.architecture));

/** Its cache holds each weight's saliency as a row, a column or one number, spread so that it adds up over the weights. */
export async function scoreModel(
  network: Runnable,
  scheme: Scheme,
  allocator: Allocator,
  text: Text,
  settings: EngineSettings,
  pace: Signalled,
): Promise<Cached<ScoreNotes>> {
  const { model, parameters } = network;
  const { signal, advance } = pace;
  const key = keyOf(
    'scores',
    await digestOf(model, signal),
    plainIds(text),
    scoringBasis(scheme, allocator),
    settings.seed ?? 0,
  );
  return remember(key, async (cache) => {
    const unpinned = { ...scheme, recipe: { ...scheme.recipe, overrides: undefined } };
    const targets = allocationTargets(model, scheme, allocator, assignFormats(model, unpinned).items);
    const load = (name: string, rows?: Uint32Array): Promise<Tensor> =>
      !rows && targets.some((target) => target.name === name)
        ? loadFinite(weightNamed(model, name))
        : network.load(name, rows);
    const scores = await allocator.score({
      network: { ...network, load },
      load,
      targets,
      signal,
      advance,
      sequences: text.sequences,
      memoryBytes: spareMemory(
        network,
        text.sequences.slice(0, allocator.cost?.backwardSequences),
        settings,
        allocator.study,
      ),
      study: (study, sequences = text.sequences) =>
        openPass({ network, text: { ...text, sequences }, study, labels: 'sampled', settings }, pace),
    });
    for (const { name, shape } of targets) {
      const { along, saliency = [] } = scores[name] ?? {};
      const spread = saliency.map((value) => (value * saliency.length) / area(shape));
      using profile = along && (along === 'rows' ? Tensor.column(spread) : Tensor.of(spread));
      if (profile) await cache.add(parameters.get(name)?.name ?? name, profile);
    }
    return { sequences: [], inputs: [], scores };
  });
}

/** For an allocator that does not run the model. */
export function weighModel(
  model: Model,
  scheme: Scheme,
  allocator: Allocator,
  { signal }: RunControl,
): Promise<Scores> | undefined {
  return allocator.weigh?.({
    signal,
    targets: allocationTargets(model, scheme, allocator, assignFormats(model, scheme).items),
    load: (name) => loadFinite(weightNamed(model, name)),
  });
}
