/** The command that writes an importance matrix for llama-quantize. */

import path from 'node:path';

import * as vscode from 'vscode';

import { plural } from '../protocol/wording';
import { homeFor } from './destinations';
import { inert, withProgress } from './notices';
import { chooseText } from './pickers';
import type { Workbench } from './workbench';

export async function writeImatrix({ engine, panels }: Workbench, given: string): Promise<void> {
  const model = await engine.ask('inspectCompactly', { path: given });
  const calibration = await chooseText();
  if (!calibration) return;
  const chosen = await vscode.window.showSaveDialog({
    title: 'Save as an importance matrix',
    defaultUri: vscode.Uri.file(path.join(homeFor(model), `${path.basename(model.name)}.imatrix.gguf`)),
    filters: { 'Importance matrix': ['gguf', 'dat'] },
  });
  if (!chosen) return;

  // The dialog asks before it gives a file that exists.
  const request = { path: given, calibration, out: chosen.fsPath, force: true };
  const { out, entries, tokens, problems } = await withProgress(`Measuring ${model.name}`, (call) =>
    engine.run('imatrix', request, call),
  );
  for (const { message } of problems) void vscode.window.showWarningMessage(inert(message));
  const summary = `Saved ${path.basename(out)}: ${plural(entries, 'tensor')}, over ${plural(tokens, 'token')}. llama-quantize takes it as --imatrix.`;
  void vscode.window
    .showInformationMessage(inert(summary), 'Open')
    .then((open) => open && panels.open({ kind: 'inspector', path: out }));
}
