/** Models on the Hugging Face Hub. */

import * as vscode from 'vscode';

import { nameCandidate } from '../protocol/wording';
import { inert, withProgress } from './notices';
import type { Workbench } from './workbench';

export async function openHubModel({ engine, panels }: Workbench): Promise<void> {
  const title = 'Open a model on the Hub';
  const typed = await vscode.window.showInputBox({
    title,
    prompt: 'Its id, or the address of its page. Only headers are read until you ask for more.',
    placeHolder: 'owner/name',
    ignoreFocusOut: true,
  });
  const id = typed?.trim();
  if (!id) return;
  const paths = await engine.ask('checkpoints', { path: /^(hf|https):/.test(id) ? id : `hf:${id}` });
  const items = paths.map((own) => ({ label: inert(nameCandidate({ path: own })), path: own }));
  const picked = items.length > 1 ? await vscode.window.showQuickPick(items, { title }) : items[0];
  if (picked) await panels.open({ kind: 'inspector', path: picked.path });
}

export async function download({ engine, panels }: Workbench, path: string): Promise<void> {
  const copy = await withProgress(`Downloading ${path}`, (call) => engine.run('download', { path }, call));
  await panels.open({ kind: 'inspector', path: copy.path });
  await vscode.commands.executeCommand('quantlens.refreshCheckpoints');
}
