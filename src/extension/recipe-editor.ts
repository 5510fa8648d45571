/** The allocation editor. It edits a recipe's text, so saving and undo are the editor's own. */

import { existsSync } from 'node:fs';
import path from 'node:path';

import { applyEdits, modify } from 'jsonc-parser';
import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { report } from '../protocol/errors';
import type { PageApi } from '../protocol/page';
import { RECIPE_SUFFIX, RECIPE_VERSION } from '../protocol/recipe';
import type { Handlers } from '../protocol/rpc';
import { chooseModel } from './pickers';
import { homeFor } from './quantize';
import type { Workbench } from './workbench';
import { modelKeys } from '../protocol/merged';
import { chooseBase } from './adapters';

export const ALLOCATION_EDITOR = 'quantlens.allocation';

const STARTING_RECIPE = { method: 'optimal-formats', bits: 4.25 };

export type RecipeHandlers = Pick<Handlers<PageApi>, 'followRecipe' | 'editRecipe' | 'pickModel'>;

const relativeTo = (file: string, model: string): string =>
  path.relative(path.dirname(file), model).replaceAll(path.sep, '/') || '.';

export function recipeHandlers(engine: Engine, document?: vscode.TextDocument): RecipeHandlers {
  const edit = async (fields: Record<string, unknown>): Promise<void> => {
    if (!document) return;
    const formattingOptions = { insertSpaces: true, tabSize: 2 };
    const before = document.getText();
    const after = Object.entries(fields).reduce(
      (text, [key, value]) =>
        applyEdits(text, modify(text, [key], value ?? undefined, { formattingOptions })),
      before,
    );
    const change = new vscode.WorkspaceEdit();
    change.replace(
      document.uri,
      new vscode.Range(document.positionAt(0), document.positionAt(before.length)),
      after,
    );
    if (after !== before) await vscode.workspace.applyEdit(change);
  };
  return {
    editRecipe: edit,
    async pickModel() {
      const model = await chooseModel('Choose the model for this recipe');
      if (model && document) await edit({ model: relativeTo(document.uri.fsPath, model) });
    },
    async followRecipe(_, { signal, update }) {
      if (!document) return;
      const send = async (): Promise<void> => {
        const [recipe, recipeText, { version }] = [document.uri.fsPath, document.getText(), document];
        const named = await engine.ask('recipe', { file: recipe, text: recipeText }).then(
          ({ model }) => ({ model }),
          (error: unknown) => ({ fault: report(error).message }),
        );
        if (version === document.version) update({ recipe, recipeText, ...named });
      };
      const watcher = vscode.workspace.onDidChangeTextDocument(
        ({ document: changed, contentChanges }) =>
          changed === document && contentChanges.length > 0 && send(),
      );
      void send();
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
      watcher.dispose();
    },
  };
}

/** A recipe opens as it is. A model gets a recipe beside it, unless it has one. */
export async function allocateBits({ engine }: Workbench, given: string): Promise<void> {
  let file = given;
  if (!given.toLowerCase().endsWith(RECIPE_SUFFIX)) {
    const model = await engine.ask('inspectCompactly', { path: given });
    const whole =
      model.adapter?.isMerged === false ? await chooseBase(model.name, model.adapter) : model.path;
    if (!whole) return;
    file = path.join(homeFor(model), path.basename(model.name) + RECIPE_SUFFIX);
    const recipe = {
      version: RECIPE_VERSION,
      ...modelKeys(whole, (own) => relativeTo(file, own)),
      ...STARTING_RECIPE,
    };
    if (!existsSync(file))
      await vscode.workspace.fs.writeFile(
        vscode.Uri.file(file),
        Buffer.from(`${JSON.stringify(recipe, null, 2)}\n`),
      );
  }
  await vscode.commands.executeCommand('vscode.openWith', vscode.Uri.file(file), ALLOCATION_EDITOR);
}
