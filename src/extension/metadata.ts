/** "Edit GGUF Metadata": the command, and what its page asks of the editor. */

import { existsSync } from 'node:fs';
import path from 'node:path';

import * as vscode from 'vscode';

import { editedPath, type MetadataEdits } from '../protocol/metadata';
import type { MetadataPageApi } from '../protocol/page';
import type { Handlers } from '../protocol/rpc';
import type { FileWatch } from './file-watch';
import { workspaceHome } from './models';
import { inert, reportingFailures, withProgress } from './notices';
import { chooseGguf } from './pickers';
import type { Workbench } from './workbench';

/** By file. A page cannot ask before it is closed, so its edits wait here until the window is. */
const unsaved = new Map<string, MetadataEdits>();

export async function editMetadata({ panels }: Workbench, uri?: vscode.Uri): Promise<void> {
  const active = panels.activeModel?.toLowerCase().endsWith('.gguf') ? panels.activeModel : undefined;
  const file = uri?.fsPath ?? active ?? (await chooseGguf());
  if (file) await panels.open({ kind: 'metadata', path: file });
}

export function metadataHandlers(workbench: Workbench, watch: FileWatch): Handlers<MetadataPageApi> {
  const { engine } = workbench;
  return {
    tryMetadata({ path: file, set, remove, allowUnrendered, preview }, { signal }) {
      watch.add(file);
      if (set) unsaved.set(file, { set, remove, allowUnrendered });
      return engine.run('metadata', { path: file, set, remove, allowUnrendered, preview }, { signal });
    },
    unsavedEdits: ({ path: file }) => Promise.resolve(unsaved.get(file) ?? {}),
    async saveMetadata(request) {
      let name: string | undefined;
      await reportingFailures(async () => (name = await saveAs(workbench, request)));
      return name;
    },
    async pickTemplates({ name }) {
      const filters = { 'Chat templates': ['jinja', 'j2', 'json', 'txt'], 'All files': ['*'] };
      const [uri] = (await vscode.window.showOpenDialog({ title: 'Load a chat template', filters })) ?? [];
      return uri ? engine.ask('chatTemplates', { file: uri.fsPath, name }) : [];
    },
  };
}

async function saveAs(
  { engine, panels }: Workbench,
  request: MetadataPageApi['saveMetadata']['input'],
): Promise<string | undefined> {
  const beside = editedPath(request.path);
  const isInHubCache = beside.split(path.sep).includes('snapshots');
  const chosen = await vscode.window.showSaveDialog({
    title: 'Save as a new GGUF',
    defaultUri: vscode.Uri.file(isInHubCache ? path.join(workspaceHome(), path.basename(beside)) : beside),
    filters: { GGUF: ['gguf'] },
  });
  if (!chosen) return undefined;
  // The dialog has asked before it gives a file that exists.
  const destination = { out: chosen.fsPath, force: existsSync(chosen.fsPath) };
  const { written: [first] = [] } = await withProgress(`Writing ${path.basename(chosen.fsPath)}`, (call) =>
    engine.run('metadata', { ...request, ...destination }, call),
  );
  if (!first) throw new Error(`${chosen.fsPath} was not written.`);
  unsaved.delete(request.path);
  void vscode.window
    .showInformationMessage(inert(`Saved ${path.basename(first)}.`), 'Inspect')
    .then((inspects) => inspects && panels.open({ kind: 'inspector', path: first }, { fresh: true }));
  return path.basename(first);
}
