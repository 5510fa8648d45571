/** Quick picks for a model and for a format. Each gives nothing if it is dismissed. */

import path from 'node:path';

import * as vscode from 'vscode';

import type { FormatChoice, TextChoice } from '../protocol/jobs';
import { formatBits, formatBytes } from '../protocol/wording';
import { findWeightFiles } from './model-folders';
import { inert } from './notices';

type Item<Value> = vscode.QuickPickItem & { value?: Value };

export async function chooseModel(title: string): Promise<string | undefined> {
  const isLaterShard = ({ path }: vscode.Uri): boolean => /-(?!0*1-)\d+-of-\d+\.safetensors$/i.test(path);
  const files = (await findWeightFiles()).filter((uri) => !isLaterShard(uri));
  const items = files
    .map((uri): Item<string> => ({
      label: inert(path.basename(path.dirname(uri.fsPath))),
      description: inert(vscode.workspace.asRelativePath(uri)),
      value: uri.fsPath,
    }))
    .sort((a, b) => a.label.localeCompare(b.label));
  const browse: Item<string> = { label: '$(folder-opened) Browse…', alwaysShow: true };
  const picked =
    items.length > 0
      ? await vscode.window.showQuickPick([...items, browse], { title, matchOnDescription: true })
      : browse;
  if (picked !== browse) return picked?.value;
  return (
    await vscode.window.showOpenDialog({ title, filters: { Checkpoints: ['safetensors', 'json'] } })
  )?.[0]?.fsPath;
}

/** `validate` gives the reason why a typed format will not do. */
export async function chooseFormat(
  title: string,
  choices: FormatChoice[],
  validate: (format: string) => Promise<string | undefined>,
): Promise<string | undefined> {
  const items = choices.map(({ format, description, bytes, bitsPerWeight }): Item<string> => ({
    label: format,
    description: `${formatBytes(bytes)} · ${formatBits(bitsPerWeight)} bits per weight`,
    detail: description,
    value: format,
  }));
  const other: Item<string> = {
    label: '$(edit) Another format…',
    detail: 'Any element type, block and scale',
    alwaysShow: true,
  };
  const picked = await vscode.window.showQuickPick([...items, other], {
    title,
    placeHolder: 'Choose a format',
    ignoreFocusOut: true,
  });
  if (picked !== other) return picked?.value;
  return vscode.window.showInputBox({
    title,
    prompt: 'name:option=value, with the options block, scaling, scale and rule',
    placeHolder: 'int5:block=32,scaling=signmax',
    ignoreFocusOut: true,
    validateInput: async (text) => {
      const fault = text.trim() ? await validate(text) : 'Type a format.';
      return fault && inert(fault);
    },
  });
}

export async function chooseText(): Promise<TextChoice | undefined> {
  const title = 'Choose a text';
  const bundled = { label: '$(book) The bundled text', detail: 'Prose, code, chat and several languages' };
  const own = { label: '$(folder-opened) A file…', detail: 'Plain text, Markdown, source code or .jsonl' };
  const picked = await vscode.window.showQuickPick([bundled, own], { title });
  if (picked !== own) return picked && {};
  const [uri] = (await vscode.window.showOpenDialog({ title })) ?? [];
  return uri && { file: uri.fsPath };
}
