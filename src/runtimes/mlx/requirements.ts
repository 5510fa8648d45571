/** What mlx-lm 0.32 needs of a folder, whoever wrote it. */

import { isJsonObject } from '../../checkpoint/files';
import { whyNotMlx } from '../../checkpoint/layouts/mlx/modes';
import { architectureOf, canRun, type Model, type ModelWeight } from '../../loading/model';
import { type Breach, hasFormat, type Limit } from '../runtime';
import { mainRope } from './config';
import { type MlxFamily, mlxFamilyOf, whyNoMlxModel } from './families';

const CONVERT = 'Quantize the original model with --runtime mlx';

export const isBareRouter = ({ module }: ModelWeight, model: Model): boolean =>
  module?.kind === 'linear' && module.role === 'router' && !!mlxFamilyOf(model)?.hasBareRouters;

export const MLX_LIMITS: Limit[] = [
  {
    applies: (tensor) => hasFormat(tensor, (format) => !!whyNotMlx(format)),
    clause: 'has integers only in groups of 32, 64 or 128, MX formats in 32 and NVFP4 in 16',
    wayOut: CONVERT,
  },
  {
    applies: ({ weight, outline }, model) => !!outline && isBareRouter(weight, model),
    clause: 'takes the routers of this family only in floats',
    wayOut: CONVERT,
  },
];

export function mlxFaults(model: Model): Breach[] {
  const refusal = canRun(model) && whyNoMlxModel(model);
  if (refusal) return [{ clause: refusal, wayOut: 'Choose another runtime' }];
  const family = canRun(model) ? mlxFamilyOf(model) : undefined;
  const clauses = [layoutFault(model), ...(family ? familyFaults(model, family) : [])];
  return clauses.flatMap((clause) => (clause ? { clause, wayOut: CONVERT } : []));
}

/** mlx-lm repacks a few other layouts as it loads them. */
function layoutFault({ layout, weights }: Model): string | undefined {
  if (layout !== 'gptq' && layout !== 'awq') return undefined;
  const packed = weights.filter((weight) => weight.kind === 'packed');
  if (packed.some(({ parts }) => parts.some(({ format }) => format.element.bits !== 4)))
    return `reads ${layout} only at 4 bits`;
  const hasIndices = packed.some(({ entries }) => entries.some(({ name }) => name.endsWith('.g_idx')));
  return hasIndices ? 'refuses any checkpoint that stores g_idx' : undefined;
}

function familyFaults(model: Model, family: MlxFamily): (string | false | undefined)[] {
  const { layout, modelType, listed } = model;
  const hasFusedStacks = listed.some(
    ({ name, kind }) => kind === 'dense' && name.endsWith('experts.gate_up_proj'),
  );
  return [
    family.wrapper && `has ${modelType} only inside ${family.wrapper}`,
    ['compressed-tensors', 'fp8'].includes(layout) &&
      !family.converts?.includes(layout) &&
      `does not read ${layout} in ${modelType}`,
    hasFusedStacks &&
      !family.readsFusedStacks &&
      `does not read transformers' stacks of experts in ${modelType}`,
    missesRope(model, family) &&
      'does not read rope_parameters in this family, and would fail or turn positions by other angles',
  ];
}

function missesRope(model: Model, { readsRopeParameters, usualTheta }: MlxFamily): boolean {
  const { config = {} } = model;
  const text = isJsonObject(config.text_config) ? config.text_config : config;
  const rope = mainRope(architectureOf(model));
  if (!rope || readsRopeParameters || !text.rope_parameters) return false;
  return (
    (text.rope_theta ?? usualTheta) !== rope.basis.theta || (rope.type !== 'default' && !text.rope_scaling)
  );
}
