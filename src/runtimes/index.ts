/** The table of runtimes: what each can run, which weights must share a format there, and who writes its files. */

import type { Model, ModelWeight } from '../loading/model';
import type { Scheme } from '../methods/recipes/scheme';
import { badUsage } from '../protocol/errors';
import type { Recipe } from '../protocol/recipe';
import type { RuntimeName } from '../protocol/runtimes';
import { llamaCpp } from './llama-cpp/runtime';
import { mlx } from './mlx/runtime';
import { quantlens } from './quantlens';
import type { Runtime } from './runtime';
import { transformers } from './transformers';
import { vllm } from './vllm/runtime';
import type { TensorPlan, Writer } from './writer';

/** In the order in which pickers offer them. */
export const RUNTIMES: Runtime[] = [llamaCpp, vllm, transformers, mlx, quantlens];

/** Where a recipe names no runtime, the first of these whose writer can hold the result decides its layout. */
const UNASKED = [llamaCpp, transformers, vllm, quantlens];

export function runtimeNamed(name: RuntimeName): Runtime {
  const runtime = RUNTIMES.find((own) => own.name === name);
  if (!runtime) throw badUsage(`Quantlens has no writer for ${name}.`);
  return runtime;
}

export const runtimeOf = ({ runtime }: Recipe): Runtime | undefined => runtime && runtimeNamed(runtime);

/** A result that the asked runtime's layout cannot hold is still sized, in another, so that its plan can say why. */
export function writerFor(model: Model, items: readonly TensorPlan[], scheme: Scheme): Writer {
  const asked = runtimeOf(scheme.recipe);
  const runtime = (asked ? [asked, quantlens] : UNASKED).find(
    ({ writer }) => writer.outputKind === scheme.outputKind && !writer.obstacle?.(model, items, scheme),
  );
  if (!runtime) throw new Error(`No writer makes a ${scheme.outputKind}.`);
  return runtime.writer;
}

/** Those that a result is meant for if its recipe names none. */
export const readersOfLayout = (writer: Writer): Runtime[] =>
  UNASKED.filter((runtime) => runtime.writer === writer);

/** What a weight must share its format with, in the asked runtime or else in all that read the writer's files. */
export const formatGroupOf = (writer: Writer, weight: ModelWeight, asked?: Runtime): string | undefined =>
  (asked ? [asked] : readersOfLayout(writer)).map(({ formatGroup }) => formatGroup?.(weight)).find(Boolean);
