/** Runs the calibration that a plan calls for. */

import { CHANNEL_FIGURES } from '../analysis/activations';
import type { WeightError } from '../analysis/error';
import { QuantizedWeight } from '../formats/quantized';
import type { Calibration } from '../methods/calibration/block';
import { calibrate } from '../methods/calibration/calibrate';
import { Journal } from '../methods/journal';
import { weightOf } from '../model/stages';
import type { Pace } from '../model/stream';
import type { EngineSettings } from '../protocol/engine';
import type { Picture } from '../protocol/pictures';
import { held, type Matrix, someRows } from '../tensor/matrix';
import { digestOf } from './cache/digest';
import { keyOf } from './cache/store';
import { readImatrix } from './gguf/importance';
import type { ModelWeight } from './model';
import { type Item, matches } from './planning/allotment';
import type { Sink } from './planning/output';
import type { Prepared } from './planning/plan';
import type { Meter } from './progress';
import { destinyOf, loadFinite, Rounder } from './rounding';
import { runnable } from './running/network';
import { inputOf, runStudy } from './running/studies';
import { plainIds } from './running/text';

type Signalled = Pace & { signal: AbortSignal };

/** The mean square of each weight's inputs, from an imatrix or from the study that the views share. */
export async function gatherImportance(
  { model, scheme, text }: Prepared,
  settings: EngineSettings,
  pace: Signalled,
): Promise<Map<ModelWeight, Matrix>> {
  const network = runnable(model);
  if (!text) return readImatrix(scheme.imatrix ?? '', network);
  const findings = await runStudy({ network, text, study: 'activations', labels: 'text', settings }, pace);
  const row = CHANNEL_FIGURES.indexOf('meanSquare');
  const rows = model.weights.flatMap((weight): [ModelWeight, Matrix][] => {
    const channels = findings.shelf.matrix(`${inputOf(findings, weight.name)?.id} channels`);
    return channels ? [[weight, someRows(channels, { start: row, end: row + 1 })]] : [];
  });
  return new Map(rows);
}

/** By the items that it wrote. */
export interface Walked {
  errors: Map<Item, WeightError | undefined>;
  notes: Map<Item, string[]>;
  turned: Set<Item>;
  pictures: Picture[];
}

export async function walkInto(
  sink: Sink,
  { model, scheme, items, text }: Prepared,
  { signal, advance, skip, show }: Meter,
  { fisher, savepoints, spill }: Pick<Calibration, 'fisher' | 'savepoints' | 'spill'>,
): Promise<Walked> {
  const network = runnable(model);
  const byWeight = new Map(items.map((item) => [item.weight, item]));
  const itemOf = new Map(
    [...network.parameters].flatMap(([name, weight]) =>
      [byWeight.get(weight) ?? []].flat().map((item) => [name, item] as const),
    ),
  );
  const isRun = (name: string, { weight }: Item): boolean =>
    !!weight.role || name === weightOf(network.architecture.head);
  const destinies = new Map(
    [...itemOf].flatMap(([name, item]) =>
      item.outline && isRun(name, item) ? [[name, destinyOf(item)] as const] : [],
    ),
  );

  const {
    pattern = network.architecture.layers[network.architecture.layers.length >> 1]?.prefix ?? '',
    row = 0,
    column = 0,
  } = scheme.recipe.specimen ?? {};
  const specimen = [...destinies.keys()].find((name) =>
    [name, itemOf.get(name)?.name ?? ''].some((own) => matches(pattern, own)),
  );
  const journal = new Journal({ name: specimen ?? '', row, column });
  const errors: Walked['errors'] = new Map();
  const load = (name: string): ReturnType<typeof loadFinite> => {
    const weight = destinies.has(name) && itemOf.get(name)?.weight;
    return weight ? loadFinite(weight) : network.load(name);
  };

  await calibrate(
    { ...network, load },
    {
      signal,
      advance,
      skip,
      show,
      savepoints,
      spill,
      destinies,
      journal,
      fisher,
      method: scheme.method,
      kv: scheme.kv,
      sequences: text?.sequences ?? [],
      async deliver(name, result, error) {
        using own = result;
        const item = itemOf.get(name);
        if (!item) throw new Error(`${name} is not in the plan.`);
        errors.set(item, error);
        if (own instanceof QuantizedWeight) sink.quantized(item, own);
        else if (!item.outline) await sink.dense(item, held(own));
        else {
          using rounded = await new Rounder(items).round(item, own);
          sink.quantized(item, rounded);
        }
      },
    },
  );
  const renamed = (picture: Picture): Picture =>
    picture.kind === 'tensors'
      ? {
          ...picture,
          values: Object.fromEntries(
            Object.entries(picture.values).map(([name, value]) => [itemOf.get(name)?.name ?? name, value]),
          ),
        }
      : picture;
  return {
    errors,
    notes: new Map([...itemOf].map(([name, item]) => [item, journal.entries.notes.get(name) ?? []])),
    turned: new Set([...journal.entries.turned].flatMap((name) => itemOf.get(name) ?? [])),
    pictures: journal.pictures.map(renamed),
  };
}

/** Under this, a stopped run of the very same job left what it had done. */
export async function keyOfJob(
  { model, scheme, text }: Prepared,
  { seed, device }: EngineSettings,
  signal: AbortSignal,
): Promise<string> {
  return keyOf(
    'job',
    await digestOf(model, signal),
    scheme.recipe,
    scheme.container,
    text && plainIds(text),
    seed,
    device,
  );
}
