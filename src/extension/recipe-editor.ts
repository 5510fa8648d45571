/** What the Quantize page asks of the editor. It edits a recipe's text, so saving and undo are the editor's own. */

import path from 'node:path';

import { applyEdits, modify } from 'jsonc-parser';
import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { badInput, report } from '../protocol/errors';
import type { QuantizeRequest } from '../protocol/jobs';
import type { RecipePageApi } from '../protocol/page';
import { RECIPE_SUFFIX } from '../protocol/recipe';
import type { Handlers } from '../protocol/rpc';
import { freeDestination } from './destinations';
import { copyLine } from './exports';
import { chooseLocalOrHubModel } from './hub';
import type { RecipeRun } from './recipe-runs';
import type { Workbench } from './workbench';

export const relativeTo = (file: string, place: string): string =>
  place.startsWith('hf:') ? place : path.relative(path.dirname(file), place).replaceAll(path.sep, '/') || '.';

async function edit(document: vscode.TextDocument, fields: Record<string, unknown>): Promise<void> {
  const formattingOptions = { insertSpaces: true, tabSize: 2 };
  const before = document.getText();
  const after = Object.entries(fields).reduce(
    (text, [key, value]) => applyEdits(text, modify(text, [key], value ?? undefined, { formattingOptions })),
    before,
  );
  const change = new vscode.WorkspaceEdit();
  change.replace(
    document.uri,
    new vscode.Range(document.positionAt(0), document.positionAt(before.length)),
    after,
  );
  if (after !== before) await vscode.workspace.applyEdit(change);
}

/** Without an `out`, the result goes beside the recipe, under its name. */
async function requestOf(
  engine: Engine,
  document: vscode.TextDocument,
  force: boolean,
): Promise<QuantizeRequest> {
  const recipe = document.uri.fsPath;
  const recipeText = document.getText();
  const { model, out, ...fields } = await engine.ask('recipe', { file: recipe, text: recipeText });
  if (!model) throw badInput(`${recipe} names no model. Give it a "model".`);
  const request = { path: model, recipe, recipeText };
  const name = path.basename(recipe).slice(0, -RECIPE_SUFFIX.length);
  return {
    ...request,
    out: out ?? freeDestination(path.dirname(recipe), name, fields, await engine.ask('outputKind', request)),
    force,
  };
}

const untilAborted = (signal: AbortSignal): Promise<unknown> =>
  new Promise((resolve) => signal.addEventListener('abort', resolve));

/** Other pages have no `recipe`, and make none of these calls. */
export function recipeHandlers(
  { engine, runs }: Workbench,
  recipe?: vscode.TextDocument,
): Handlers<RecipePageApi> {
  const document = (): vscode.TextDocument => {
    if (!recipe) throw new Error('This page has no recipe.');
    return recipe;
  };
  const run = (): RecipeRun => runs.of(document().uri.fsPath);
  const editPlace = (key: string, place: string): Promise<void> =>
    edit(document(), { [key]: relativeTo(document().uri.fsPath, place) });
  // An edit starts from the text that the one before it left.
  let edits = Promise.resolve();
  return {
    editRecipe: (fields) => (edits = edits.catch(() => undefined).then(() => edit(document(), fields))),
    async showRecipeText() {
      await vscode.window.showTextDocument(document(), vscode.ViewColumn.Beside);
    },
    async pickModel() {
      const model = await chooseLocalOrHubModel(engine);
      if (model) await editPlace('model', model);
    },
    async pickDestination({ out }) {
      const typed = await vscode.window.showInputBox({
        prompt: /\.gguf$/i.test(out) ? 'The file to write' : 'The folder to write',
        value: out,
        valueSelection: [out.length - path.basename(out).length, out.replace(/\.gguf$/i, '').length],
        ignoreFocusOut: true,
      });
      if (typed) await editPlace('out', path.resolve(path.dirname(out), typed));
    },
    async followRecipe(_, { signal, update }) {
      const send = async (): Promise<void> => {
        const { uri, version } = document();
        const draft = { recipe: uri.fsPath, recipeText: document().getText() };
        const read = await engine.ask('recipe', { file: draft.recipe, text: draft.recipeText }).then(
          (fields) => ({ fields }),
          (error: unknown) => ({ fault: report(error).message }),
        );
        if (version === document().version) update({ ...draft, ...read });
      };
      const watcher = vscode.workspace.onDidChangeTextDocument(
        ({ document: changed, contentChanges }) => changed === recipe && contentChanges.length > 0 && send(),
      );
      void send();
      await untilAborted(signal);
      watcher.dispose();
    },
    score: (request, call) => run().score(request, call),
    costs: async ({ force }, { signal }) =>
      engine.ask('costs', await requestOf(engine, document(), force), signal),
    async startRun(options) {
      await edits;
      await document().save();
      run().start(await requestOf(engine, document(), options.force), options);
    },
    stopRun: () => Promise.resolve(run().stop()),
    async followRun(_, { signal, update }) {
      const follower = run().follow(update);
      await untilAborted(signal);
      follower.dispose();
    },
    measureResult: () => Promise.resolve(run().measure()),
    async showCard() {
      const file = run().outcome?.card?.file;
      if (file) await vscode.commands.executeCommand('markdown.showPreview', vscode.Uri.file(file));
    },
    async copyRunLine() {
      const line = run().outcome?.commandLine;
      if (line) await copyLine(line);
    },
  };
}
