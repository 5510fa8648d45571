/** Where what a checkpoint says of itself disagrees with its tensors. Headers are enough for these. */

import { sumBytes } from '../../checkpoint/checkpoint';
import { GGML_TYPES } from '../../formats/ggml';
import { MIXES } from '../../formats/mixes';
import { bitsPer, countParameters, type Model, nameParts } from '../../loading/model';
import { Mismatch, runnable } from '../../loading/network';
import { Failure } from '../../protocol/errors';
import type { Problem } from '../../protocol/inspection';
import { formatBits, formatPercent } from '../../protocol/wording';

/** Of the linear weights. */
const MISLEADING_FROM = 0.1;

export const labelProblems = (model: Model): Problem[] => [
  ...configProblems(model),
  ...fileTypeProblems(model),
];

function configProblems(model: Model): Problem[] {
  // Missing tensors have been reported, and packed ones have other shapes.
  if (model.undecoded || !model.isDecoder || model.problems.some(({ severity }) => severity === 'error'))
    return [];
  try {
    const { length } = runnable(model).architecture.layers;
    const extra = model.weights.find(({ role }) => role && role.layer >= length);
    return extra
      ? [
          {
            severity: 'warning',
            message: `${model.path} has ${extra.name}, though its config has only ${length} layers, so runtimes leave it out. Mend the config.`,
            tensor: extra.name,
          },
        ]
      : [];
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return error instanceof Mismatch
      ? [{ severity: 'error', message: error.message, tensor: error.tensor }]
      : [];
  }
}

function fileTypeProblems({ gguf, weights, path }: Model): Problem[] {
  const [name, mix] =
    Object.entries(MIXES).find(([, { id }]) => id === gguf?.get('general.file_type')?.decode()) ?? [];
  const linears = weights.filter(({ role }) => role);
  const fallen = linears.filter((weight) => mix && weight.shape.columns % GGML_TYPES[mix.type].weights !== 0);
  const share = countParameters(fallen) / countParameters(linears);
  if (!mix || !(share > MISLEADING_FROM)) return [];
  const types = [
    ...new Set(
      fallen.map((weight) =>
        weight.kind === 'packed' ? nameParts(weight.parts) : weight.dtype.toLowerCase(),
      ),
    ),
  ].join(', ');
  const [bits, promised] = [
    bitsPer(sumBytes(linears.flatMap(({ entries }) => entries)), countParameters(linears)),
    bitsPer(GGML_TYPES[mix.type].bytes, GGML_TYPES[mix.type].weights),
  ];
  const message = `${path} is labelled ${name?.toUpperCase()}, but ${formatPercent(share)} of its linear weights fell back to ${types}, since their rows are no multiple of ${GGML_TYPES[mix.type].weights}. They take ${formatBits(bits)} bits, where the name suggests ${formatBits(promised)}. Compare it by size, not by name.`;
  return [{ severity: 'warning', message, tensor: fallen[0]?.name }];
}
