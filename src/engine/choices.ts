/** The formats and methods that suit a model, each with what it would come to. */

import { plainDtype } from '../checkpoint/containers/dtypes';
import { FORMAT_CATALOGUE } from '../formats/catalogue';
import { mixNamed } from '../formats/mixes';
import { nameFormat, parseFormat } from '../formats/names';
import type { Model } from '../loading/model';
import { runnable } from '../loading/network';
import { openWholeModel } from '../loading/open';
import { loadText } from '../loading/text';
import { PRESETS } from '../methods/presets';
import { resolveRecipe } from '../methods/recipes/resolve';
import type { Architecture } from '../model/architecture';
import type { Sequence } from '../model/stream';
import { resolveRequest } from '../plan/recipe-file';
import { fitToModel, outputKindFor } from '../plan/scheme';
import { planSketch, type SketchedPlan, sketchOf } from '../plan/sketch';
import { totalWork, workOf } from '../plan/work';
import { unlessRefused } from '../protocol/errors';
import type { FormatOption, MethodChoice, RuntimeOption } from '../protocol/jobs';
import type { RecipeRequest } from '../protocol/recipe';
import type { RuntimeName } from '../protocol/runtimes';
import { runtimeNamed, RUNTIMES } from '../runtimes';
import { refusalOf } from '../runtimes/verdicts';
import { secondsFor } from '../tensor/speed';

const obstacleOf = ({ problems }: SketchedPlan): string | undefined =>
  problems.find(({ severity }) => severity === 'error')?.message;

export const runtimeChoices = (model: Model): RuntimeOption[] =>
  RUNTIMES.map((runtime) => ({
    name: runtime.name,
    title: runtime.title,
    label: runtime.label,
    description: runtime.description,
    outputKind: runtime.writer.outputKind,
    formats: runtime.formats,
    defaultFormat: runtime.defaultFormat(model),
    obstacle: refusalOf(runtime, model),
  }));

/**
 * Where a name leaves the block open, it shrinks to fit the model. Formats that cannot fit are left out,
 * and so are those that the runtime cannot load. Without a runtime, each format goes where it would unasked.
 */
export async function formatChoices(
  model: Model,
  only?: string[],
  runtime?: RuntimeName,
): Promise<FormatOption[]> {
  const sketch = sketchOf(model);
  const choices: FormatOption[] = [];
  const listed: RuntimeName[] = runtime ? [runtime] : ['quantlens', 'llama.cpp'];
  for (const {
    formats,
    formatNamed,
    writer: { outputKind },
  } of listed.map(runtimeNamed)) {
    for (const name of formats) {
      if (only && !only.includes(name)) continue;
      const format =
        outputKind === 'gguf' || formatNamed
          ? name
          : nameFormat(
              parseFormat(parseFormat(name).block.columns === 64 ? fitToModel(sketch.model, name) : name),
            );
      const planned = await planSketch(sketch, resolveRecipe({ format, runtime }), outputKind).catch(
        unlessRefused,
      );
      if (!planned || obstacleOf(planned)) continue;
      const { bitsPerWeight, layout, bytes } = planned;
      const unasked =
        outputKind === 'gguf' ? 'llama.cpp' : layout === 'compressed-tensors' ? 'transformers' : 'quantlens';
      choices.push({
        format,
        runtime: runtime ?? unasked,
        bitsPerWeight,
        bytes,
        description: FORMAT_CATALOGUE.find((entry) => entry.name === name)?.description ?? '',
      });
    }
  }
  return choices;
}

/** Fails, as a plan would, if the text names no format. */
export function checkFormat(format: string): void {
  if (!mixNamed(format.trim().toLowerCase()) && !plainDtype(format)) parseFormat(format);
}

export async function methodChoices(request: { path: string } & RecipeRequest): Promise<MethodChoice[]> {
  const model = await openWholeModel(request.path);
  const measureRun = async (): Promise<[Architecture, Sequence[]]> => {
    const network = runnable(model);
    return [network.architecture, (await loadText(network, 'calibration', request.calibration)).sequences];
  };
  const run = await measureRun().catch((error: Error) => unlessRefused(error) ?? error);
  const choices: MethodChoice[] = [];
  const outputKind = outputKindFor(model, await resolveRequest(request));
  const sketch = sketchOf(model);
  const planOf = async (method: string): Promise<SketchedPlan> =>
    planSketch(sketch, await resolveRequest({ ...request, method }), outputKind);
  const plain = await planOf('rtn');
  for (const { name, description } of PRESETS) {
    const planned = await planOf(name).catch((error: Error) => unlessRefused(error) ?? error);
    if (planned instanceof Error) {
      choices.push({ name, description, obstacle: planned.message });
      continue;
    }
    const { scheme, bytes, isUnsized, runtimes } = planned;
    const strays = runtimes === plain.runtimes ? undefined : `Its result is for ${runtimes}.`;
    const runs = scheme.calibration ?? scheme.scoresFirst;
    const seconds =
      runs && !(run instanceof Error)
        ? secondsFor(totalWork(workOf(scheme, ...run, planned.items)))
        : undefined;
    const obstacle = obstacleOf(planned) ?? (runs && run instanceof Error ? run.message : undefined);
    choices.push({
      name,
      description: [description, strays].filter(Boolean).join(' '),
      bytes: isUnsized ? undefined : bytes,
      seconds,
      obstacle,
    });
  }
  return choices;
}
