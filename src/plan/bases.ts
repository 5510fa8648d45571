/** What a method's bases and residuals add to the plan of a model. */

import type { Outline } from '../checkpoint/checkpoint';
import { stepEntryName } from '../checkpoint/layouts/packed/steps';
import type { Format } from '../formats/format';
import { partsOf } from '../formats/split';
import { architectureOf, canRun, isTarget, type Model } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { countFolded, type SiteBasis } from '../methods/transforms/bases';
import { branchesOf, readersOf, type Site } from '../model/architecture';
import type { TensorPlan } from '../runtimes/writer';
import type { FormatAssignment } from './overrides';

/** Gives each quantized linear layer its bands, the steps of its basis that stay online, and its residual. */
export function withBases(model: Model, scheme: Scheme, main: Format, items: TensorPlan[]): FormatAssignment {
  const { method, activations, kv, preset } = scheme;
  const basisTransform = method.transforms.find((transform) => transform.basisTransform)?.basisTransform;
  const changed = new Map<TensorPlan, TensorPlan>();
  const remarks = new Set<string>();
  const holders = new Map<string, string>();
  const byParameter = new Map(
    items.flatMap((item) => (item.outline && item.weight.module ? [[item.weight.module.weight, item]] : [])),
  );
  const formats = { format: main, activations, kv };

  const planSite = (site: Site, siteBasis: SiteBasis): void => {
    const members = readersOf(site).flatMap((name) => byParameter.get(name) ?? []);
    const [first] = members;
    if (!first) return;
    const { steps = [], rotations = [], inputBands, cache, remark } = siteBasis;
    const fitted = steps.slice(countFolded(site, steps)).map((step, index) => {
      const own = stepEntryName(first.name, index);
      const key = step.isShared ? `shared ${step.kind}` : own;
      const entry = holders.get(key) ?? own;
      holders.set(key, entry);
      return step.kind === 'matrix'
        ? { kind: step.kind, size: step.size, count: step.count, entry }
        : { kind: step.kind, entry };
    });
    if (remark) remarks.add(remark);
    for (const item of members) {
      const { outline, isPinned } = item;
      if (!outline) continue;
      // A weight that an override names has that format throughout.
      const split = isPinned ? undefined : siteBasis.split;
      const own: Outline = {
        ...outline,
        parts: split ? partsOf(outline.shape, split) : outline.parts,
        fitted,
        rotations: [...rotations, ...(outline.rotations ?? [])],
        reorders: split?.order && split.along,
        input: outline.input && { ...outline.input, bands: inputBands },
        cache: item === first ? cache : undefined,
      };
      changed.set(item, { ...item, split, siteBasis, outline: own });
    }
  };
  if (basisTransform && canRun(model)) {
    const architecture = architectureOf(model);
    for (const branch of branchesOf(architecture))
      for (const site of branch.sites)
        planSite(site, { ...basisTransform.shape(site, { ...formats, architecture, branch }), ...formats });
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
