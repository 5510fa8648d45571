/** What is wrong with a recipe for a given model, whatever the container. */

import { fits, type Format, granule } from '../../formats/format';
import { nameFormat } from '../../formats/names';
import { stagesOf } from '../../methods/stages';
import { Failure } from '../../protocol/errors';
import { sameShape } from '../../protocol/geometry';
import type { Problem } from '../../protocol/inspection';
import { ALL } from '../../tensor/tensor';
import type { Model } from '../model';
import { runnable } from '../running/network';
import { type Item, overrideOf } from './allotment';
import type { Scheme } from './scheme';

export function recipeProblems(model: Model, scheme: Scheme, items: Item[]): Problem[] {
  const { recipe, imatrix, calibration, preset } = scheme;
  const errors = [
    ...stageFaults(scheme, items),
    ...runningFaults(model, scheme, items),
    imatrix &&
      calibration === 'walk' &&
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
  ];
}

function stageFaults({ method, names }: Scheme, items: Item[]): string[] {
  const formats = new Map(
    items
      .flatMap(({ outline, weight }) => (weight.role ? (outline?.parts ?? []) : []))
      .map(({ format }) => [nameFormat(format), format]),
  );
  return stagesOf(method).flatMap((stage) =>
    [...formats]
      .flatMap(([name, format]) =>
        stage.refuse?.(format)
          ? `The stage ${names.get(stage)} cannot work on ${name}: ${stage.refuse(format)}.`
          : [],
      )
      .slice(0, 1),
  );
}

function runningFaults(
  model: Model,
  { calibration, activations, kv, recipe }: Scheme,
  items: Item[],
): string[] {
  if (recipe.staticActivations && !(activations && sameShape(activations.block, ALL)))
    return [
      'Static activations have one scale for a whole input. Give a format such as --activations int8:block=tensor.',
    ];
  if (!calibration && !activations && !kv) return [];
  try {
    const { layers } = runnable(model).architecture;
    return [
      ...misfits(
        activations,
        items.flatMap(({ outline }) =>
          outline?.input ? { width: outline.shape.columns, what: `the input of ${outline.name}` } : [],
        ),
      ),
      ...misfits(
        kv,
        layers.map(({ attention }) => ({ width: attention.headWidth, what: 'an attention head' })),
      ),
    ];
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return [`This recipe needs to run the model. ${error.message}`];
  }
}

/** For a format of what flows through a model. */
export function misfits(format: Format | undefined, places: { width: number; what: string }[]): string[] {
  if (format?.record ?? format?.offset)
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
