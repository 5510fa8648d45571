/** Models on the Hugging Face Hub. */

import * as vscode from 'vscode';

import type { Engine } from '../engine/client';
import { nameCandidate } from '../protocol/wording';
import { inert, whileReading, withProgress } from './notices';
import { chooseModel } from './pickers';
import type { Workbench } from './workbench';

const ON_THE_HUB = 'hf:';

async function chooseHubModel(engine: Engine, title: string): Promise<string | undefined> {
  const typed = await vscode.window.showInputBox({
    title,
    prompt: 'Its id, or the address of its page. Only headers are read until you ask for more.',
    placeHolder: 'owner/name',
    ignoreFocusOut: true,
  });
  const id = typed?.trim();
  if (!id) return undefined;
  const paths = await whileReading(
    engine.ask('checkpoints', { path: /^(hf|https):/.test(id) ? id : `hf:${id}` }),
  );
  const items = paths.map((own) => ({ label: inert(nameCandidate({ path: own })), path: own }));
  const picked = items.length > 1 ? await vscode.window.showQuickPick(items, { title }) : items[0];
  return picked?.path;
}

export async function chooseLocalOrHubModel(engine: Engine): Promise<string | undefined> {
  const hub = { label: '$(cloud) A model on the Hub…', alwaysShow: true, value: ON_THE_HUB };
  const path = await chooseModel('Choose a model to quantize', undefined, [hub]);
  return path === ON_THE_HUB ? chooseHubModel(engine, 'Quantize a model on the Hub') : path;
}

export async function openHubModel({ engine, panels }: Workbench): Promise<void> {
  const path = await chooseHubModel(engine, 'Open a model on the Hub');
  if (path) await panels.open({ kind: 'inspector', path });
}

export async function download({ engine, panels }: Workbench, path: string): Promise<void> {
  const copy = await withProgress(`Downloading ${path}`, (call) => engine.run('download', { path }, call));
  await panels.open({ kind: 'inspector', path: copy.path });
  await vscode.commands.executeCommand('quantlens.refreshCheckpoints');
}
