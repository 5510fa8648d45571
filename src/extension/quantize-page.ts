/** "Quantize…": the page is the editor of a recipe file, so a model first gets one. */

import { existsSync } from 'node:fs';
import path from 'node:path';

import * as vscode from 'vscode';

import { modelKeys } from '../protocol/merged';
import { RECIPE_SUFFIX, RECIPE_VERSION } from '../protocol/recipe';
import { chooseBase } from './adapters';
import { homeFor } from './destinations';
import { whileReading } from './notices';
import { quantizeByPicks } from './quantize';
import { relativeTo } from './recipe-editor';
import type { Workbench } from './workbench';

/** Settings and saved layouts know it by this name. */
export const QUANTIZE_EDITOR = 'quantlens.allocation';

export async function openQuantizePage(workbench: Workbench, given: string): Promise<void> {
  const isRecipe = given.toLowerCase().endsWith(RECIPE_SUFFIX);
  // Restricted Mode follows no recipe file.
  if (!isRecipe && !vscode.workspace.isTrusted) return quantizeByPicks(workbench, given);
  const file = isRecipe ? given : await recipeFor(workbench, given);
  if (file) await vscode.commands.executeCommand('vscode.openWith', vscode.Uri.file(file), QUANTIZE_EDITOR);
}

/** The one beside the model, which is made unless it is there. A file of that name for another model is passed over. */
async function recipeFor(workbench: Workbench, given: string): Promise<string | undefined> {
  const { engine } = workbench;
  const model = await whileReading(engine.ask('inspectCompactly', { path: given }));
  if (model.adapter?.isMerged === false) {
    const merged = await chooseBase(model.name, model.adapter);
    return merged && recipeFor(workbench, merged);
  }
  // The id of a model on the Hub holds before it is downloaded and after, and on any machine.
  const own = given.startsWith('hf:') ? given : model.path;
  const stem = path.join(homeFor(model), path.basename(model.name));
  for (let copy = 1; ; copy++) {
    const file = `${stem}${copy > 1 ? `-${copy}` : ''}${RECIPE_SUFFIX}`;
    if (existsSync(file)) {
      // The page says what is wrong with one that cannot be read.
      const named = await engine.ask('recipe', { file }).then(
        (fields) => fields.model,
        () => undefined,
      );
      if (named === undefined || [own, model.path, given].includes(named)) return file;
      continue;
    }
    const runtimes = await engine.ask('runtimes', { path: own });
    const recipe = {
      version: RECIPE_VERSION,
      ...modelKeys(own, (place) => relativeTo(file, place)),
      runtime: runtimes.find(({ obstacle }) => !obstacle)?.name,
      method: model.canRun ? 'auto' : 'rtn',
    };
    await vscode.workspace.fs.writeFile(
      vscode.Uri.file(file),
      Buffer.from(`${JSON.stringify(recipe, null, 2)}\n`),
    );
    return file;
  }
}
