/** Quick picks for files. Each gives nothing if it is dismissed. */

import { dirname } from 'node:path';

import * as vscode from 'vscode';

import { RECIPE_SUFFIX, type TextChoice } from '../protocol/recipe';
import { findCheckpoints, SAMPLE_MODEL } from './models';
import { inert } from './notices';
import { isAdapterFile } from '../protocol/merged';

type Item<Value> = vscode.QuickPickItem & { value?: Value };

async function chooseFile(
  title: string,
  items: Item<string>[],
  filters: Record<string, string[]>,
): Promise<string | undefined> {
  const browse: Item<string> = { label: '$(folder-opened) Browse…', alwaysShow: true };
  const picked =
    items.length > 0
      ? await vscode.window.showQuickPick([...items, browse], { title, matchOnDescription: true })
      : browse;
  return picked === browse
    ? (await vscode.window.showOpenDialog({ title, filters }))?.[0]?.fsPath
    : picked?.value;
}

/** With `bases`, it is for an adapter: those come first, and other adapters are left out. `more` come last. */
export async function chooseModel(
  title: string,
  bases?: Item<string>[],
  more: Item<string>[] = [],
): Promise<string | undefined> {
  const isOffered = (file: string): boolean =>
    !!bases?.some(({ value }) => value === file || value === dirname(file));
  const found = (await findCheckpoints()).filter(
    ({ path }) => !(bases && isAdapterFile(path)) && !isOffered(path),
  );
  const items = found.map(({ name, path, where }): Item<string> => ({
    label: inert(name),
    description: inert(where),
    value: path,
  }));
  items.push({ label: '$(beaker) The sample model', description: 'bundled', value: SAMPLE_MODEL });
  return chooseFile(title, [...(bases ?? []), ...items, ...more], {
    Checkpoints: ['safetensors', 'gguf', 'bin', 'pt', 'pth', 'json'],
  });
}

export async function chooseGguf(): Promise<string | undefined> {
  const items = (await findCheckpoints())
    .filter(({ path }) => /\.gguf$/i.test(path))
    .map(({ name, path, where }) => ({ label: inert(name), description: inert(where), value: path }));
  return chooseFile('Choose a GGUF file', items, { GGUF: ['gguf'] });
}

export async function chooseRecipeFile(): Promise<string | undefined> {
  const title = 'Choose a recipe';
  const files = await vscode.workspace.findFiles(`**/*${RECIPE_SUFFIX}`, '**/node_modules/**');
  const items = files
    .sort((a, b) => a.path.localeCompare(b.path))
    .map((uri): Item<string> => ({
      label: inert(vscode.workspace.asRelativePath(uri)),
      value: uri.fsPath,
    }));
  return chooseFile(title, items, { Recipes: ['json'] });
}

export async function chooseText(): Promise<TextChoice | undefined> {
  const title = 'Choose a text';
  const bundled = { label: '$(book) The bundled text', detail: 'Prose, code, chat and several languages' };
  const own = {
    label: '$(folder-opened) A file…',
    detail: 'Plain text, Markdown, source code, JSON or parquet; for GGUF, also an imatrix',
  };
  const picked = await vscode.window.showQuickPick([bundled, own], { title });
  if (picked !== own) return picked && {};
  const [uri] = (await vscode.window.showOpenDialog({ title })) ?? [];
  return uri && { file: uri.fsPath };
}
