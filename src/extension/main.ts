import * as vscode from 'vscode';

import { Engine } from '../engine/client';
import { trackModelFolders } from './model-folders';
import { reportingFailures } from './notices';
import { Panels } from './panels';
import { chooseModel } from './pickers';
import { quantizeInteractively } from './quantize';
import { readSettings, SECTION } from './settings';

export function activate(context: vscode.ExtensionContext): void {
  const engine = new Engine(context.asAbsolutePath('dist/engine.js'), readSettings());
  const panels: Panels = new Panels(context.extensionUri, engine, (path, format) => quantize(path, format));
  const quantize = (path: string, format?: string): Promise<void> =>
    quantizeInteractively(engine, panels, path, format);

  const onModel = (command: string, action: (path: string) => unknown): vscode.Disposable =>
    vscode.commands.registerCommand(`quantlens.${command}`, (uri?: vscode.Uri) =>
      reportingFailures(async () => {
        const path = uri?.fsPath ?? panels.activeModel ?? (await chooseModel('Choose a model'));
        if (path) await action(path);
      }),
    );

  context.subscriptions.push(
    onModel('inspect', (path) => panels.open({ kind: 'inspector', path })),
    onModel('compare', (path) => panels.open({ kind: 'compare', path })),
    onModel('saliency', (path) => panels.open({ kind: 'saliency', path })),
    onModel('quantize', quantize),
    vscode.window.registerCustomEditorProvider('quantlens.inspector', panels, {
      webviewOptions: { retainContextWhenHidden: true },
    }),
    vscode.workspace.onDidChangeConfiguration(
      (change) => change.affectsConfiguration(SECTION) && engine.configure(readSettings()),
    ),
    trackModelFolders(),
    { dispose: () => engine[Symbol.dispose]() },
  );
}
