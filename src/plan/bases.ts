/** What a method's bases and residuals add to the plan of a model. */

import type { Outline } from '../checkpoint/checkpoint';
import { stepEntryName } from '../checkpoint/layouts/packed/steps';
import type { Format } from '../formats/format';
import { partsOf } from '../formats/split';
import type { Method } from '../methods/stages';
import { countFolded, readersOf, type SiteBasis, sitesOf } from '../methods/transforms/bases';
import { streamFolds } from '../methods/transforms/stream';
import { allModules, biasOf, weightOf } from '../model/modules';
import { HALVES, unitsOf } from '../model/units';
import type { Problem } from '../protocol/inspection';
import { computed } from '../tensor/matrix';
import { Tensor } from '../tensor/tensor';
import { isTarget, type Model, type ModelWeight } from '../loading/model';
import { architectureOf, canRun, runnable } from '../loading/network';
import type { FormatAssignment, TensorPlan } from './folder-formats';
import type { Scheme } from './scheme';

/** Gives each quantized linear layer its bands, the steps of its basis that stay online, and its residual. */
export function withBases(model: Model, scheme: Scheme, main: Format, items: TensorPlan[]): FormatAssignment {
  const { method, activations, kv, preset } = scheme;
  const basisTransform = method.transforms.find((transform) => transform.basisTransform)?.basisTransform;
  const changed = new Map<TensorPlan, TensorPlan>();
  const remarks = new Set<string>();
  const holders = new Map<string, string>();
  const byWeight = new Map(items.map((item) => [item.weight, item]));
  const { architecture, parameters } = basisTransform && canRun(model) ? runnable(model) : {};
  const units = architecture?.layers.flatMap((layer) => HALVES.flatMap((half) => unitsOf(layer, half))) ?? [];

  for (const site of architecture ? units.flatMap((unit) => sitesOf(architecture, unit)) : []) {
    const members = readersOf(site)
      .flatMap((name) => [parameters?.get(name) ?? []].flat())
      .flatMap((weight) => byWeight.get(weight) ?? [])
      .filter(({ outline }) => outline);
    const formats = { format: main, activations, kv };
    const siteBasis: SiteBasis = { ...basisTransform?.shape(site, formats), ...formats, site };
    const { steps = [], rotations = [], inputBands, cache, remark } = siteBasis;
    const fitted = steps.slice(countFolded(site, steps)).map((step, index) => {
      const own = stepEntryName(members[0]?.name ?? '', index);
      const key = step.isShared && members.length > 0 ? `shared ${step.kind}` : own;
      const entry = holders.get(key) ?? own;
      holders.set(key, entry);
      return step.kind === 'matrix'
        ? { kind: step.kind, size: step.size, count: step.count, entry }
        : { kind: step.kind, entry };
    });
    if (remark) remarks.add(remark);
    for (const [place, item] of members.entries()) {
      const { outline, isPinned } = item;
      if (!outline) continue;
      // A weight that an override names has that format throughout.
      const split = isPinned ? undefined : siteBasis.split;
      const parts = split ? partsOf(outline.shape, split) : outline.parts;
      const own: Outline = {
        ...outline,
        parts,
        fitted,
        rotations: [...rotations, ...(outline.rotations ?? [])],
        reorders: split?.order && split.along,
        input: outline.input && { ...outline.input, bands: inputBands },
        cache: place === 0 ? cache : undefined,
      };
      changed.set(item, { ...item, split, siteBasis, outline: own });
    }
  }

  const withResidual = (item: TensorPlan): TensorPlan => {
    const { outline, weight, isPinned } = item;
    const residual =
      outline && !isPinned && isTarget(model, weight)
        ? method.residual?.outline(outline.shape, main)
        : undefined;
    return outline && residual ? { ...item, outline: { ...outline, residual } } : item;
  };
  const all = items.map((item) => withResidual(changed.get(item) ?? item));
  const ranks = [...new Set(all.flatMap(({ outline }) => outline?.residual?.rank ?? []))].sort(
    (a, b) => a - b,
  );
  if (ranks.length > 0)
    remarks.add(`The residuals have a rank of ${ranks.join(' or ')}, and the true bits count them`);
  return {
    items: all,
    problems: [...remarks].map((remark) => ({
      severity: 'warning',
      message: `${preset.name} on ${model.name}: ${remark}.`,
    })),
  };
}

/** The model with what a restater needs: a head of its own if its stream is mapped, and biases for the shifts. */
export function madeRoomIn(model: Model, { transforms }: Method): { model: Model; problems: Problem[] } {
  const modelTransform = transforms.find((transform) => transform.modelTransform)?.modelTransform;
  if (!modelTransform || !canRun(model)) return { model, problems: [] };
  const { architecture, parameters } = runnable(model);
  const maps = streamFolds(architecture);
  const embedding = parameters.get(weightOf(architecture.embedding.module));
  const unties = maps && embedding && architecture.head === architecture.embedding.module;
  const config = unties ? { ...model.config, tie_word_embeddings: false } : model.config;
  const after = architectureOf({ ...model, config });
  const added: ModelWeight[] = unties ? [{ ...embedding, name: weightOf(after.head), alias: undefined }] : [];

  const attention = after.layers
    .flatMap((layer) => unitsOf(layer, 'attention'))
    .flatMap(({ inputs, output }) => [inputs.at(-1), output]);
  for (const { name, kind, shape } of modelTransform.addsBiases ? allModules(after) : []) {
    if (kind !== 'linear' || parameters.has(biasOf(name)) || !(maps || attention.includes(name))) continue;
    const row = { rows: 1, columns: shape.rows };
    const values = computed(row, () => Tensor.zeros(row));
    added.push({
      kind: 'dense',
      name: biasOf(name),
      dtype: 'F32',
      dimensions: [shape.rows],
      shape: row,
      entries: [],
      values,
    });
  }
  const joined = (weights: ModelWeight[]): ModelWeight[] => [
    ...weights.filter(({ name }) => !added.some((own) => own.name === name)),
    ...added,
  ];
  const message = `${model.name} gets a head of its own, since the final norm is folded into it. The size counts it; the bits per quantized weight do not.`;
  return {
    model: {
      ...model,
      config,
      listed: joined(model.listed),
      weights: joined(model.weights),
      byName: new Map([...model.byName, ...added.map((weight) => [weight.name, weight] as const)]),
    },
    problems: unties ? [{ severity: 'warning', message }] : [],
  };
}
