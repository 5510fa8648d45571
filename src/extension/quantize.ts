/** "Quantize to a Format…": runtime, format, method, plan, progress, and the result beside the original. */

import path from 'node:path';

import * as vscode from 'vscode';

import { RECIPE_SUFFIX, type RecipeRequest } from '../protocol/recipe';
import { formatPercent, sizeChange } from '../protocol/wording';
import { freeDestination, homeFor } from './destinations';
import { inert, withProgress } from './notices';
import { chooseModel, chooseRecipeFile } from './pickers';
import { approvePlan } from './plan-picker';
import { chooseRecipe } from './recipe-picker';
import { Training } from './training';
import type { Workbench } from './workbench';
import { withAdapter } from '../protocol/merged';
import { chooseBase } from './adapters';

export const saysHow = ({ format, recipe, method }: RecipeRequest): boolean => !!(format ?? recipe ?? method);

/** With a recipe that says enough, only the plan is shown. */
export async function quantizeByPicks(
  workbench: Workbench,
  given: string,
  known: RecipeRequest = {},
): Promise<void> {
  const { engine, panels } = workbench;
  const model = await engine.ask('inspectCompactly', { path: given });
  if (model.adapter?.isMerged === false) {
    const merged = await chooseBase(model.name, model.adapter);
    return merged === undefined ? undefined : quantizeByPicks(workbench, merged, known);
  }
  const title = inert(`Quantize ${model.name}`);
  const recipe = saysHow(known) ? known : await chooseRecipe(engine, title, given, true);
  if (!recipe) return;
  const named = recipe.recipe
    ? await engine.ask('recipe', { file: recipe.recipe, text: recipe.recipeText })
    : {};
  const out =
    named.out ??
    freeDestination(
      homeFor(model),
      path.basename(model.name),
      recipe,
      await engine.ask('outputKind', { path: given, ...recipe }),
    );
  const request = await approvePlan(engine, title, { ...recipe, path: given, out });
  if (!request) return;

  const training = new Training();
  const result = await withProgress(`Quantizing ${model.name}`, (call) =>
    training.watch(
      call,
      (own) => engine.run('quantize', request, own),
      () => void panels.open({ kind: 'training', path: given }, { training, fresh: true }),
    ),
  );
  if (panels.activeModel !== given) await panels.open({ kind: 'inspector', path: given });
  await panels.open(
    { kind: 'inspector', path: result.out },
    { column: vscode.ViewColumn.Beside, fresh: true },
  );
  for (const { message } of result.problems) void vscode.window.showWarningMessage(inert(message));
  const summary = `${sizeChange(result.sourceBytes, result.bytes)}, ${formatPercent(result.relativeError)} error`;
  const towers = result.mmproj ? ` Its towers are in ${inert(path.basename(result.mmproj.out))}.` : '';
  void vscode.window.showInformationMessage(`Quantized: ${summary}.${towers}`);
}

export async function runRecipe(
  workbench: Workbench,
  uri = vscode.window.activeTextEditor?.document.uri,
): Promise<void> {
  const file = uri?.fsPath.toLowerCase().endsWith(RECIPE_SUFFIX) ? uri.fsPath : await chooseRecipeFile();
  if (!file) return;
  await vscode.workspace.textDocuments
    .find((document) => document.uri.fsPath === file && document.isDirty)
    ?.save();
  const { model: named, adapter } = await workbench.engine.ask('recipe', { file });
  const model = named ?? (await chooseModel('Choose the model to run the recipe on'));
  if (model) await quantizeByPicks(workbench, withAdapter(model, adapter), { recipe: file });
}
