/** Runs the calibration that a plan calls for. */

import { sort } from 'd3-array';

import { CHANNEL_FIGURES } from '../../analysis/activations';
import type { WeightError } from '../../analysis/error';
import { QuantizedWeight } from '../../formats/quantized';
import { readImatrix } from '../../loading/imatrix';
import type { ModelWeight } from '../../loading/model';
import { runnable } from '../../loading/network';
import { plainIds } from '../../loading/text';
import { calibrate } from '../../methods/calibration/calibrate';
import type { Calibration } from '../../methods/calibration/quantizer';
import { Journal } from '../../methods/journal';
import { branchesOf, readersOf } from '../../model/architecture';
import type { RunControl } from '../../model/stream';
import type { JobPlan } from '../../plan/job';
import { matches } from '../../plan/overrides';
import type { EngineSettings } from '../../protocol/engine';
import { itemAt } from '../../protocol/lists';
import type { Picture } from '../../protocol/pictures';
import type { Sink, TensorPlan } from '../../runtimes/writer';
import { held, type Matrix, someRows } from '../../tensor/matrix';
import { digestOf } from '../cache/digest';
import { inputOf, runPass } from '../cache/passes';
import { keyOf } from '../cache/store';
import type { Meter } from '../progress';
import { loadFinite, quantSpecOf, Rounder } from './rounding';

type Signalled = RunControl & { signal: AbortSignal };

/** The mean square of each weight's inputs, from an imatrix or from the pass that the views share. */
export async function gatherImportance(
  { model, scheme, text }: JobPlan,
  settings: EngineSettings,
  pace: Signalled,
): Promise<Map<ModelWeight, Matrix>> {
  const network = runnable(model);
  if (!text) return readImatrix(scheme.imatrix ?? '', network);
  const pass = await runPass({ network, text, study: 'activations', labels: 'text', settings }, pace);
  const row = CHANNEL_FIGURES.indexOf('meanSquare');
  const rows = model.weights.flatMap((weight): [ModelWeight, Matrix][] => {
    const channels = pass.cache.matrix(`${inputOf(pass, weight.name)?.id} channels`);
    return channels ? [[weight, someRows(channels, { start: row, end: row + 1 })]] : [];
  });
  return new Map(rows);
}

/** By the items that it wrote. */
export interface Calibrated {
  errors: Map<TensorPlan, WeightError | undefined>;
  notes: Map<TensorPlan, string[]>;
  turned: Set<TensorPlan>;
  pictures: Picture[];
}

/** One result of a job. All members have the same source, text and stages, and their sinks are open together. */
export interface Member {
  sink: Sink;
  job: JobPlan;
  savepoints?: Calibration['savepoints'];
}

type Shared = Pick<Calibration, 'fisher' | 'outputFisher' | 'spill'>;

export async function calibrateInto(
  members: readonly Member[],
  meter: Meter,
  shared: Shared,
): Promise<Calibrated[]> {
  const prepared = members.map((member) => ({
    ...prepare(member, meter, shared),
    bytes: member.job.plan.bytes,
  }));
  const network = runnable(itemAt(members, 0).job.model);
  const load = (name: string, rows?: Uint32Array): ReturnType<typeof loadFinite> => {
    const weight = prepared.some(({ job }) => job.specs.has(name)) && network.parameters.get(name);
    return weight ? loadFinite(weight) : network.load(name, rows);
  };
  const smallestFirst = sort(prepared, ({ bytes }) => bytes);
  await calibrate(
    { ...network, load },
    smallestFirst.map(({ job }) => job),
  );
  return prepared.map(({ outcome }) => outcome());
}

function prepare(
  { sink, job: { model, scheme, items, text }, savepoints }: Member,
  { signal, advance, skip, show }: Meter,
  shared: Shared,
): { job: Calibration; outcome: () => Calibrated } {
  const network = runnable(model);
  const byWeight = new Map(items.map((item) => [item.weight, item]));
  const itemOf = new Map(
    [...network.parameters].flatMap(([name, weight]) =>
      [byWeight.get(weight) ?? []].flat().map((item) => [name, item] as const),
    ),
  );
  const { architecture } = network;
  const readers = new Set([
    architecture.head.weight,
    ...branchesOf(architecture).flatMap(({ sites }) => sites.flatMap(readersOf)),
  ]);
  const specs = new Map(
    [...itemOf].flatMap(([name, item]) =>
      item.outline && !item.isCopied && readers.has(name) ? [[name, quantSpecOf(item)] as const] : [],
    ),
  );

  const {
    pattern = architecture.layers[architecture.layers.length >> 1]?.prefix ?? '',
    row = 0,
    column = 0,
  } = scheme.recipe.specimen ?? {};
  const specimen = [...specs.keys()].find((name) =>
    [name, itemOf.get(name)?.name ?? ''].some((own) => matches(pattern, own)),
  );
  const journal = new Journal({ name: specimen ?? '', row, column });
  const errors: Calibrated['errors'] = new Map();

  const job: Calibration = {
    signal,
    advance,
    skip,
    show,
    savepoints,
    ...shared,
    specs,
    journal,
    method: scheme.method,
    kv: scheme.kv,
    fixesCache: scheme.fixesCache,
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
  };
  const renamed = (picture: Picture): Picture =>
    picture.kind === 'tensors'
      ? {
          ...picture,
          values: Object.fromEntries(
            Object.entries(picture.values).map(([name, value]) => [itemOf.get(name)?.name ?? name, value]),
          ),
        }
      : picture;
  const outcome = (): Calibrated => ({
    errors,
    notes: new Map([...itemOf].map(([name, item]) => [item, journal.entries.notes.get(name) ?? []])),
    turned: new Set([...journal.entries.turned].flatMap((name) => itemOf.get(name) ?? [])),
    pictures: journal.pictures.map(renamed),
  });
  return { job, outcome };
}

/** Under this, a stopped run of the very same job left what it had done. */
export async function keyOfJob(
  { model, scheme, text, plan }: JobPlan,
  { seed, device }: EngineSettings,
  signal: AbortSignal,
): Promise<string> {
  return keyOf(
    'job',
    await digestOf(model, signal),
    scheme.recipe,
    scheme.outputKind,
    // Scores that are computed again, as on another processor, may tip a choice.
    plan.tensors.map(({ format }) => format),
    text && plainIds(text),
    seed,
    device,
  );
}
