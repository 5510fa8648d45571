/** "Select for Compare" and "Compare with Selected". */

import * as vscode from 'vscode';

import { chooseModel } from './pickers';
import type { Workbench } from './workbench';

export class Pairing {
  private selected?: string;

  constructor(private readonly workbench: Workbench) {}

  async select(path: string): Promise<void> {
    this.selected = path;
    await vscode.commands.executeCommand('setContext', 'quantlens.hasSelection', true);
  }

  /** The one with more bits is the reference, whichever was chosen first. */
  async compareWith(path: string): Promise<void> {
    const { engine, panels } = this.workbench;
    const other = this.selected ?? (await chooseModel('Choose the model to compare with'));
    if (!other) return;
    const [first, second] = await Promise.all([
      engine.ask('inspectCompactly', { path: other }),
      engine.ask('inspectCompactly', { path }),
    ]);
    const [reference, candidate] =
      second.bitsPerWeight > first.bitsPerWeight ? [second, first] : [first, second];
    await panels.open({ kind: 'compare', path: reference.path, candidates: [{ path: candidate.path }] });
  }
}
