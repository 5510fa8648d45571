/** Quick picks for files. Each gives nothing if it is dismissed. */

import * as vscode from 'vscode';

import { RECIPE_SUFFIX, type TextChoice } from '../protocol/recipe';
import { nameCandidate } from '../protocol/wording';
import { findWeightFiles } from './model-folders';
import { inert } from './notices';

type Item<Value> = vscode.QuickPickItem & { value?: Value };

async function chooseFile(
  title: string,
  items: Item<string>[],
  filters: Record<string, string[]>,
): Promise<string | undefined> {
  const browse: Item<string> = { label: '$(folder-opened) Browse…', alwaysShow: true };
  const sorted = items.toSorted((a, b) => a.label.localeCompare(b.label));
  const picked =
    items.length > 0
      ? await vscode.window.showQuickPick([...sorted, browse], { title, matchOnDescription: true })
      : browse;
  return picked === browse
    ? (await vscode.window.showOpenDialog({ title, filters }))?.[0]?.fsPath
    : picked?.value;
}

export async function chooseModel(title: string): Promise<string | undefined> {
  const isLaterShard = ({ path }: vscode.Uri): boolean => /-(?!0*1-)\d+-of-\d+\.\w+$/i.test(path);
  const items = (await findWeightFiles())
    .filter((uri) => !isLaterShard(uri))
    .map((uri): Item<string> => ({
      label: inert(nameCandidate({ path: uri.fsPath })),
      description: inert(vscode.workspace.asRelativePath(uri)),
      value: uri.fsPath,
    }));
  return chooseFile(title, items, { Checkpoints: ['safetensors', 'gguf', 'bin', 'pt', 'pth', 'json'] });
}

export async function chooseRecipeFile(): Promise<string | undefined> {
  const title = 'Choose a recipe';
  const files = await vscode.workspace.findFiles(`**/*${RECIPE_SUFFIX}`, '**/node_modules/**');
  const items = files.map((uri): Item<string> => ({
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
    detail: 'Plain text, Markdown, source code or .jsonl; for GGUF, also an imatrix',
  };
  const picked = await vscode.window.showQuickPick([bundled, own], { title });
  if (picked !== own) return picked && {};
  const [uri] = (await vscode.window.showOpenDialog({ title })) ?? [];
  return uri && { file: uri.fsPath };
}
