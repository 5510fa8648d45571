/** What is wrong with a recipe for a given model, whatever its layout. */

import { fits, type Format, granule, hasGlobalScale, hasZeroPoints } from '../formats/format';
import { nameFormat } from '../formats/names';
import type { Model } from '../loading/model';
import { runnable } from '../loading/network';
import type { Scheme } from '../methods/recipes/scheme';
import { stagesOf } from '../methods/stages';
import { type Architecture, attentionsOf } from '../model/architecture';
import { Failure } from '../protocol/errors';
import { sameShape } from '../protocol/geometry';
import type { Problem } from '../protocol/inspection';
import { hasBudget } from '../protocol/recipe';
import type { TensorPlan } from '../runtimes/writer';
import { ALL } from '../tensor/tensor';
import { overrideOf } from './overrides';
import { unusedProblems } from './unused';

export function recipeProblems(model: Model, scheme: Scheme, items: TensorPlan[]): Problem[] {
  const { recipe, imatrix, calibration, preset } = scheme;
  const formats = formatsThroughStages(items);
  const errors = [
    ...stageFaults(scheme, formats),
    ...runningFaults(model, scheme, items),
    ...combinationFaults(scheme),
    imatrix &&
      (calibration === 'sequential' || scheme.scoresFirst) &&
      `${imatrix} is an imatrix, which has only the mean square of each input, and ${preset.name} needs to run the model. Give a text.`,
    items.every(({ kept }) => kept) &&
      `${model.path} has no matrix of floats that ${scheme.format} can quantize. Choose another format or model.`,
  ];
  const unused =
    recipe.overrides?.filter(
      (override) =>
        !items.some(({ weight, name }) =>
          overrideOf({ ...scheme, recipe: { overrides: [override] } }, weight, name),
        ),
    ) ?? [];
  return [
    ...errors.flatMap((message): Problem[] => (message ? [{ severity: 'error', message }] : [])),
    ...unused.map(({ pattern }): Problem => ({
      severity: 'warning',
      message: `The override "${pattern}" matches no matrix of ${model.path}.`,
    })),
    ...unusedProblems(scheme, formats),
  ];
}

function combinationFaults({ method, names, outputKind, recipe }: Scheme): string[] {
  const { allocator, transforms } = method;
  const basisTransforms = [
    ...transforms.filter(({ basisTransform }) => basisTransform),
    method.residual,
  ].flatMap((stage) => (stage ? (names.get(stage) ?? []) : []));
  const byFisher = stagesOf(method).find(({ needs }) => needs === 'fisher');
  return [
    recipe.bits !== undefined &&
      recipe.size !== undefined &&
      'A budget is in bits or in bytes. Give one of the two.',
    recipe.fit !== undefined &&
      (recipe.bits ?? recipe.size) !== undefined &&
      'A memory to fit is a budget itself. Leave out the bits or the size.',
    !allocator &&
      (hasBudget(recipe) || recipe.menu !== undefined) &&
      'A budget or a menu needs an allocator. Add --set allocator=fisher.',
    allocator?.splits &&
      outputKind === 'gguf' &&
      `GGUF holds one type for each tensor, and ${names.get(allocator)} mixes several. Write a model folder, or use the allocator fisher.`,
    allocator?.splits &&
      transforms.some(({ rotate }) => rotate) &&
      `${names.get(allocator)} chooses among channels that a rotation would mix. Leave out the rotation.`,
    allocator &&
      basisTransforms[0] &&
      `${basisTransforms[0]} settles each weight's bits itself, so it takes no allocator and no budget.`,
    transforms.filter(({ basisTransform }) => basisTransform).length > 1 &&
      `${basisTransforms[0]} and ${basisTransforms[1]} each fit a basis of their own. Choose one.`,
    recipe.staticActivations &&
      transforms.some(({ modelTransform }) => modelTransform) &&
      `${basisTransforms[0]} needs activations whose scales are taken as it runs.`,
    method.residual &&
      transforms.some(({ basisTransform }) => basisTransform?.makesBands) &&
      `${basisTransforms[0]} cuts weights into bands, which take no residual.`,
    ...stagesOf(method).map(
      (stage) => stage.lacks?.(method) && `The stage ${names.get(stage)} needs ${stage.lacks(method)}.`,
    ),
    byFisher &&
      transforms.length > 0 &&
      `The stage ${names.get(byFisher)} weighs by the Fisher of the weights as they are, which a transform changes. Leave out one of the two.`,
  ].filter((fault) => typeof fault === 'string');
}

function formatsThroughStages(items: TensorPlan[]): Format[] {
  const formats = new Map(
    items
      .flatMap(({ outline, weight }) => (weight.role ? (outline?.parts ?? []) : []))
      // Bands that are kept in floats go through no stage that could refuse them.
      .filter(({ format }) => format.scaling !== 'none' || format.element.name !== 'e5m10')
      .map(({ format }) => [nameFormat(format), format]),
  );
  return [...formats.values()];
}

function stageFaults({ method, names }: Scheme, formats: Format[]): string[] {
  return stagesOf(method).flatMap((stage) =>
    formats
      .flatMap((format) =>
        stage.refuse?.(format)
          ? `The stage ${names.get(stage)} cannot work on ${nameFormat(format)}: ${stage.refuse(format)}.`
          : [],
      )
      .slice(0, 1),
  );
}

function runningFaults(
  model: Model,
  { calibration, scoresFirst, activations, kv, recipe }: Scheme,
  items: TensorPlan[],
): string[] {
  const canBeFixed = (format: Format): boolean =>
    sameShape(format.block, ALL) ||
    (granule(format) > 1 && !hasZeroPoints(format) && !hasGlobalScale(format));
  if (recipe.staticActivations && !(activations && canBeFixed(activations)))
    return [
      'Static activations have one scale for a whole input, or for each block of a symmetric format. Give a format such as --activations int8:block=tensor.',
    ];
  if (!calibration && !scoresFirst && !activations && !kv) return [];
  try {
    const { architecture } = runnable(model);
    return [
      ...misfits(
        activations,
        items.flatMap(({ outline }) =>
          outline?.input ? { width: outline.shape.columns, what: `the input of ${outline.name}` } : [],
        ),
      ),
      ...misfits(kv, cachedHeads(architecture)),
    ];
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return [`This recipe needs to run the model. ${error.message}`];
  }
}

export const cachedHeads = (architecture: Architecture): { width: number; what: string }[] =>
  attentionsOf(architecture).map(({ headDim }) => ({ width: headDim, what: 'an attention head' }));

/** For a format of what flows through a model. */
export function misfits(format: Format | undefined, places: { width: number; what: string }[]): string[] {
  if (format?.record ?? format?.offset ?? format?.family ?? format?.outliers)
    return [
      `${nameFormat(format)} is a format for weights only. For activations, keys and values, use one such as int8 or mxfp4.`,
    ];
  const place = format && places.find(({ width }) => !fits(format, { rows: 1, columns: width }));
  return place
    ? [
        `A block of ${granule(format)} in ${nameFormat(format)} does not divide the ${place.width} channels of ${place.what}. Choose a block that does, or block=row.`,
      ]
    : [];
}
