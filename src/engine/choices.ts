/** The formats and methods that suit a model, each with what it would come to. */

import { FORMAT_CATALOGUE } from '../formats/catalogue';
import { nameFormat, parseFormat } from '../formats/names';
import type { Model } from '../loading/model';
import { runnable } from '../loading/network';
import { openWholeModel } from '../loading/open';
import { loadText } from '../loading/text';
import { PRESETS } from '../methods/presets';
import { resolveRecipe } from '../methods/recipes/resolve';
import { costs, type Sequence } from '../model/stream';
import { workOf } from '../plan/job';
import { type ModelPlan, planModel } from '../plan/model-plan';
import { resolveRequest } from '../plan/recipe-file';
import { secondsFor } from '../plan/resources';
import { fitToModel, outputKindFor } from '../plan/scheme';
import { Failure } from '../protocol/errors';
import type { FormatOption, MethodChoice, OutputKind } from '../protocol/jobs';
import type { RecipeRequest } from '../protocol/recipe';

/** The most useful first. */
const SUGGESTED: Record<OutputKind, string[]> = {
  folder: [
    'uint4',
    'int4',
    'nvfp4',
    'mxfp4',
    'fp8',
    'int8',
    'nf4',
    'uint2',
    'uint3',
    'uint5',
    'uint6',
    'mxfp6',
    'mxfp8',
    'mxint4',
    'mxint8',
    'student4',
    'grid4',
  ],
  gguf: ['q4_k_m', 'iq4_xs', 'q5_k_m', 'q6_k', 'q8_0', 'q4_0', 'q3_k_m', 'q2_k'],
};

const obstacleOf = ({ problems }: ModelPlan): string | undefined =>
  problems.find(({ severity }) => severity === 'error')?.message;

function unlessRefused(error: unknown): undefined {
  if (!(error instanceof Failure)) throw error;
}

/** Where a name leaves the block open, it shrinks to fit the model. Formats that cannot fit are left out. */
export async function formatChoices(model: Model, only?: string[]): Promise<FormatOption[]> {
  const choices: FormatOption[] = [];
  for (const outputKind of ['folder', 'gguf'] as const) {
    for (const name of SUGGESTED[outputKind]) {
      if (only && !only.includes(name)) continue;
      const format =
        outputKind === 'gguf'
          ? name
          : nameFormat(parseFormat(parseFormat(name).block.columns === 64 ? fitToModel(model, name) : name));
      const planned = await planModel(model, resolveRecipe({ format }), outputKind).catch(unlessRefused);
      if (!planned || obstacleOf(planned)) continue;
      const { bitsPerWeight, output } = planned;
      const runtime =
        outputKind === 'gguf'
          ? 'llama.cpp'
          : output.layout === 'compressed-tensors'
            ? 'transformers'
            : 'quantlens';
      choices.push({
        format,
        runtime,
        bitsPerWeight,
        bytes: output.bytes,
        description: FORMAT_CATALOGUE.find((entry) => entry.name === name)?.description ?? '',
      });
    }
  }
  return choices;
}

export async function methodChoices(request: { path: string } & RecipeRequest): Promise<MethodChoice[]> {
  const model = await openWholeModel(request.path);
  const measureRun = async (): Promise<[number, Sequence[]]> => {
    const network = runnable(model);
    return [
      costs(network.architecture).layers,
      (await loadText(network, 'calibration', request.calibration)).sequences,
    ];
  };
  const run = await measureRun().catch((error: Error) => unlessRefused(error) ?? error);
  const choices: MethodChoice[] = [];
  const outputKind = outputKindFor(model, await resolveRequest(request));
  const planOf = async (method: string): Promise<ModelPlan> =>
    planModel(model, await resolveRequest({ ...request, method }), outputKind);
  const plain = await planOf('rtn');
  for (const { name, description } of PRESETS) {
    const planned = await planOf(name).catch((error: Error) => unlessRefused(error) ?? error);
    if (planned instanceof Error) {
      choices.push({ name, description, bytes: 0, obstacle: planned.message });
      continue;
    }
    const { scheme, output, runtimes } = planned;
    const strays = runtimes === plain.runtimes ? undefined : `Its result is for ${runtimes}.`;
    const runs = scheme.calibration ?? scheme.scoresFirst;
    const seconds = runs && !(run instanceof Error) ? secondsFor(workOf(scheme, ...run)) : undefined;
    const obstacle = obstacleOf(planned) ?? (runs && run instanceof Error ? run.message : undefined);
    choices.push({
      name,
      description: [description, strays].filter(Boolean).join(' '),
      bytes: output.bytes,
      seconds,
      obstacle,
    });
  }
  return choices;
}
